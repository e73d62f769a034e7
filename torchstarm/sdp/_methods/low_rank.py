"""X = R·Rᵀ with few columns, for constraints that keep the rows of R on spheres.

The factorisation is Burer and Monteiro's, Mathematical Programming 95 (2003). R moves by damped
Newton steps on the spheres, and an iteration is one step of conjugate gradients towards one.
The multipliers give y, and a Cholesky factorisation shows when a slight shift puts S in the cone.
"""

import torch
from torch import Tensor

from torchstarm._iterative.items import dot, norm, or_one, spread
from torchstarm._iterative.loop import Run, State, Verdict, in_shares, iterate
from torchstarm._iterative.progress import Approach
from torchstarm.kernels import precision
from torchstarm.kernels.sparse import Product
from torchstarm.sdp._methods.candidates import offer
from torchstarm.sdp._methods.solver import OVERHEAD, Solver
from torchstarm.sdp._program.program import Answer, Point, Program
from torchstarm.sdp._program.spheres import Spheres, has_spheres

# Rank √(2m) always holds a solution. Most need under a quarter of that, so R starts at half.
_FIRST_WIDTH = 0.5
# Conjugate gradients end at this share of their first residual, or after this many steps.
_INNER_SHARE, _MOST_INNER = 0.3, 200
# The damping is a multiple of the gradient's norm, and at least this one.
_LEAST_DAMPING = 0.01
# A Newton step is halved, at most this often, until it gains this share of what its slope promises.
_HALVINGS, _ENOUGH_GAIN = 20, 0.1
# A long step along a flat valley climbs its walls. Before it is judged, it gets a gradient step of
# this length for each so many steps of conjugate gradients.
_SETTLING, _INNER_PER_SETTLING = 0.8, 12
# After this many points whose S was not in the cone R gets its full width, and after twice as many
# the method gives up. Each waits for a gradient this much smaller than the last.
_PROOFS, _BETWEEN_PROOFS = 3, 3
# The cost of an entry of C and of one of R, for each column.
_PER_ENTRY, _PER_ROW = 4, 60


class _State(State):
    per_item = (
        *State.per_item,
        *("program", "spheres", "R", "CR", "multipliers", "gradient", "slope", "damping"),
        *("proofs", "next_proof", "normals", "move", "residual", "direction", "size"),
    )
    multipliers: Tensor
    gradient: Tensor
    slope: Tensor  # the gradient's norm, over R's
    # Those of conjugate gradients, in single precision. `size` turns 0 at negative curvature.
    normals: Tensor
    move: Tensor
    residual: Tensor
    direction: Tensor
    size: Tensor
    hessian: Product
    inner = 0

    def __init__(self, program: Program, best: Answer, spheres: Spheres, R: Tensor) -> None:
        self.program, self.best, self.spheres = program, best, spheres
        self.damping, self.next_proof = torch.ones_like(best.error), torch.ones_like(best.error)
        self.proofs = torch.zeros_like(best.proof)
        self.go_to(spheres.nearest(R))

    def go_to(self, R: Tensor, CR: Tensor | None = None) -> None:
        self.R, self.CR = R, self.spheres.objective()(R) if CR is None else CR
        self.multipliers = self.spheres.inner(self.CR, R) / self.spheres.masses
        self.gradient = self.CR.addcmul(self.multipliers, R, value=-1)
        self.slope, self.inner = norm(self.gradient) / norm(R), 0

        single = precision.fastest(R.dtype, R.device)
        self.normals = (R * self.spheres.masses.rsqrt()).to(single)
        self.residual = (self.gradient / spread(or_one(norm(self.gradient)), R)).to(single)
        self.direction, self.move = self.residual.clone(), torch.zeros_like(self.residual)
        self.size = _inner(self.residual, self.residual)


class LowRank(Solver[_State]):
    max_iter, first_check, needs_normal = 50_000, 0, False
    remedy = "Use a smaller batch."

    @staticmethod
    def estimate(program: Program) -> tuple[float, float]:
        entries, rows = int(program.c.count_nonzero()), len(program.c) * program.cone.order
        cost = _width(program, _FIRST_WIDTH) * (_PER_ENTRY * entries + _PER_ROW * rows)
        return cost + OVERHEAD / 6, 8 * (12 * program.c.numel() + 12 * entries)

    def solve(
        self, program: Program, run: Run[Answer], progress: Approach, limit: int | None
    ) -> Run[Answer]:
        if not has_spheres(program):
            raise ValueError(
                "method='low_rank' needs sparse constraints that fix the diagonal of X, or that "
                "each fix a positive sum of diagonal entries of their own, with none left out"
            )

        def solve_share(share: slice) -> Run[Answer]:
            part, found = program.select(share), run.select(share)
            return iterate(self, part, found, self.options, progress, limit)

        entries = len(program.c) * program.cone.order
        return in_shares(solve_share, len(program.c), entries, program.c.device)

    def init(self, problem: Program, run: Run[Answer]) -> _State:
        spheres = Spheres(problem)
        R = _noise(spheres, _width(problem, _FIRST_WIDTH))
        if self.is_warm:  # the noise leaves no column at zero, where it would stay
            R = spheres.factor(run.best.x, R) + self.options.tol**0.5 * spheres.nearest(R)
        return _State(problem, run.best, spheres, R)

    def step(self, state: _State, allowed: int) -> _State:
        image = state.hessian(state.direction)
        image.addcmul_(state.spheres.inner(image, state.normals), state.normals, value=-1)
        length = (state.size / _inner(state.direction, image)).nan_to_num_(0, 0, 0).relu_()
        state.move.addcmul_(length, state.direction)
        state.residual.addcmul_(length, image, value=-1)
        size = _inner(state.residual, state.residual).mul_(length.sign())
        state.direction.mul_((size / state.size).nan_to_num_(0, 0)).add_(state.residual)
        state.size, state.inner = size, state.inner + 1
        return state

    def check(self, state: _State, spent: Tensor) -> Verdict:
        is_stuck = torch.zeros_like(spent)
        is_solved = state.inner >= _MOST_INNER or bool((state.size < _INNER_SHARE**2).all())
        if state.inner and (is_solved or spent.any()):
            is_stuck = _take_newton_step(state)
        if state.inner:
            return Verdict(state.best.error, state.best.proof, is_stuck, 4 + state.inner // 8)

        # This shift of the multipliers widens the gap by half of tol.
        value = (dot(state.CR, state.R) + state.spheres.offset).abs()
        shift = self.options.tol / 2 * value / dot(state.R, state.R)
        is_due, is_last = state.slope <= shift * state.next_proof, spent | is_stuck
        is_last |= is_due & (state.proofs + 1 >= 2 * _PROOFS)
        done = is_stuck
        if (is_due | is_last).any():
            done = self._prove(state, shift, is_last) | (is_last & ~spent)
            state.proofs = state.proofs + is_due
            sooner = state.slope / or_one(shift) / _BETWEEN_PROOFS
            state.next_proof = torch.where(is_due, sooner, state.next_proof)
            missing = _width(state.program, 1) - state.R.shape[2]
            if missing > 0 and ((state.proofs >= _PROOFS) & ~done).any():
                more = self.options.tol**0.25 * state.spheres.nearest(
                    _noise(state.spheres, missing)
                )
                state.go_to(state.spheres.nearest(torch.cat([state.R, more], 2)))
        guess = self.options.tol * state.slope / or_one(shift)
        return Verdict(torch.where(done, state.best.error, guess), state.best.proof, done, 4)

    def prepare(self, state: _State) -> None:
        if not state.inner:
            damped = state.multipliers + spread(state.damping * state.slope, state.R)
            state.hessian = state.spheres.slack(damped, state.normals.dtype)

    def _prove(self, state: _State, shift: Tensor, is_last: Tensor) -> Tensor:
        """Offer the items whose S is in the cone; those on their last try, at any shift."""
        program = state.program
        while True:
            y = state.spheres.y(state.multipliers + spread(shift, state.R))
            s = program.A.adjoint(y).sub_(program.c)
            is_outside = ~program.cone.is_inside(s)
            if not (again := is_outside & is_last & (shift < 2)).any():
                break
            least = state.slope.clamp_min(precision.epsilon(shift.dtype))
            shift = torch.where(again, torch.maximum(10 * shift, least), shift)
        if is_outside.all():
            return ~is_outside
        point = Point(state.spheres.x(state.R), y, s)
        state.best = offer(program, state.best, point, self.options.tol, is_outside).best
        return ~is_outside & (~is_last | (state.best.error <= self.options.tol))


def _take_newton_step(state: _State) -> Tensor:
    """Returns the items that could gain nothing."""
    spheres, R, is_curved = state.spheres, state.R, state.size.flatten() == 0
    move = torch.where(spread(norm(state.move) > 0, R), state.move, state.residual).to(R.dtype)
    move *= spread(norm(state.gradient), R)
    promised, length, times = (
        2 * dot(move, state.gradient),
        torch.ones_like(state.slope),
        spheres.objective(),
    )
    # Rounding hides a gain below this, and the step is then taken on trust.
    noise = 8 * precision.epsilon(R.dtype) * dot(R, R)
    for _ in range(_HALVINGS):
        new = spheres.nearest(R.addcmul(spread(length, R), move))
        product = times(new)
        for _ in range(state.inner // _INNER_PER_SETTLING):
            gradient = product.addcmul_(spheres.inner(product, new) / spheres.masses, new, value=-1)
            new = spheres.nearest(new.add_(gradient, alpha=_SETTLING))
            product = times(new)
        gain = dot(product + state.CR, new - R)
        if not (is_short := gain + noise < _ENOUGH_GAIN * length * promised).any():
            break
        length = torch.where(is_short, length / 2, length)
    # An exact quadratic gains half of what the slope promises.
    factor = torch.where(is_curved | (length < 1), 3, torch.where(gain > 0.4 * promised, 0.5, 1))
    state.damping, before = (state.damping * factor).clamp_min(_LEAST_DAMPING), state.slope
    state.go_to(new, product)
    return is_short | ((promised <= noise) & (state.slope >= before))


def _width(program: Program, share: float) -> int:
    largest = max(cone.order for cone in program.cone.cones)
    in_a_block = min(program.b.shape[1], largest)
    columns = int(share * (2 * in_a_block) ** 0.5) + 1
    return columns if share == 1 else max(columns // 8, 1) * 8  # whole vector registers


def _noise(spheres: Spheres, width: int) -> Tensor:
    """The same for every item and call, and apart from the global generator."""
    items, rows, _ = spheres.masses.shape
    generator = torch.Generator().manual_seed(width)
    noise = torch.randn(rows, width, generator=generator, dtype=torch.float32, device="cpu")
    return noise.to(spheres.masses).expand(items, -1, -1)


def _inner(first: Tensor, second: Tensor) -> Tensor:
    return (first * second).sum((1, 2), keepdim=True)
