"""What is checked: each solver, layer and kernel path, on a problem whose answer is known."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torchstarm as ts
from torchstarm.cli._check import known
from torchstarm.cli._check.known import gaussian
from torchstarm.cli._check.trial import Case, Problem
from torchstarm.kernels import paths

_SINGLE = (torch.float32,)
# Within reach of a device that has no float64.
_TOL, _SDP_TOL = 1e-5, 1e-4


def _product(M: str) -> Problem:
    definition = known.product if M == "dct" else known.circular_product
    return Problem([gaussian(9, 7, 6), gaussian(7, 8, 6)], partial(ts.product, M=M), definition)


def _solve() -> Problem:
    A = known.tensor(known.with_spectrum(np.linspace(1, 4, 8), 6))
    solve = partial(ts.linalg.solve, M="dct")
    return Problem([A, gaussian(8, 3, 6)], solve, known.slicewise(np.linalg.solve))


def _shrink() -> Problem:
    shrink = partial(ts.linalg.shrink, tau=3.0, M="dct")
    return Problem([gaussian(12, 9, 6)], shrink, known.slicewise(partial(known.shrink, tau=3.0)))


def _linear_layer() -> Problem:
    def ours(x: Tensor, weight: Tensor) -> Tensor:
        layer = ts.nn.Linear(7, 9, "dct", bias=False, n3=6, device=x.device, dtype=x.dtype)
        return torch.func.functional_call(layer, {"weight": weight}, x)

    def definition(x: np.ndarray, weight: np.ndarray) -> np.ndarray:
        return known.product(weight, x[..., None, :])[..., 0, :]

    return Problem([gaussian(5, 7, 6), gaussian(9, 7, 6)], ours, definition)


def _learnable_transform() -> Problem:
    def ours(A: Tensor) -> Tensor:
        return ts.nn.LearnableTransform("dct", n3=6, device=A.device, dtype=A.dtype)(A)

    return Problem([gaussian(5, 7, 6)], ours, lambda A: A @ known.dct(6).T)


def _projection_layer() -> Problem:
    layer = ts.nn.PSDProjection("dct")
    return Problem([gaussian(4, 8, 8, 6)], layer, known.slicewise(known.project_psd))


def _low_rank(fill: Callable[[Tensor, Tensor], Tensor]) -> Problem:
    """A tensor of rank 1, of which `fill` gets 70% of the entries, with zeros for the rest."""
    Y = known.product(*(np.sign(gaussian(*shape, 4)) for shape in ((24, 1), (1, 24))))
    seen = torch.from_numpy(np.random.default_rng(0).random(Y.shape) < 0.7)
    return Problem([Y], lambda Y: fill(Y * seen.to(Y), seen.to(Y.device)), lambda Y: Y)


def _completion(kernel: str) -> Problem:
    return _low_rank(lambda Y, seen: ts.complete(Y, seen, tol=_TOL, kernel=kernel).X)


def _imputation() -> Problem:
    return _low_rank(lambda Y, seen: ts.impute(Y, seen).X)


def _separation() -> Problem:
    Y = known.tensor(np.sign(gaussian(4, 24, 1)) @ np.sign(gaussian(4, 1, 24)))
    spikes = 5 * (np.random.default_rng(0).random(Y.shape) < 0.02)
    return Problem([Y + spikes], lambda Y: ts.robust_pca(Y, tol=_TOL).low_rank, lambda _: Y)


def _completion_layer(backend: str, n: int) -> Problem:
    """Each slice lacks a corner. The gradients are in Y and in M."""
    rank, n3 = 2, 3
    matrices = gaussian(2, n3, n, n) / n**0.5
    matrices[..., :rank, :rank] += 4 * np.eye(rank)
    seen = torch.ones(n, n, dtype=torch.bool)
    seen[rank:, rank:] = False

    def ours(Y: Tensor, M: Tensor) -> Tensor:
        return ts.nn.Completion(M, backend, tol=_TOL)(Y, seen.to(Y.device))

    def definition(Y: np.ndarray, M: np.ndarray) -> np.ndarray:
        return known.tensor(known.fill_corner(known.slices(Y, M), rank), M)

    return Problem([known.tensor(matrices), known.dct(n3)], ours, definition)


def _unrolled_layer() -> Problem:
    """It has no closed form, so its own answer in double precision on the CPU stands in."""
    seen = torch.from_numpy(np.random.default_rng(0).random((2, 8, 8, 4)) < 0.5)

    def ours(Y: Tensor) -> Tensor:
        layer = ts.nn.UnrolledCompletion("dct", steps=3, device=Y.device, dtype=Y.dtype)
        return layer(Y, seen.to(Y.device))

    return Problem([gaussian(*seen.shape)], ours, lambda Y: ours(torch.tensor(Y)).detach().numpy())


def _max_cut() -> Problem:
    """With a unit diagonal, the X that suits C = vvᵀ best has the signs of C."""
    v = gaussian(24, 1)

    def ours(C: Tensor) -> Tensor:
        A = torch.eye(len(C), dtype=C.dtype, device=C.device).diag_embed()
        problem = ts.sdp.BlockProblem([len(C)], [C], [A.to_sparse()], C.new_ones(len(C)))
        return ts.sdp.solve_blocks(problem, method="low_rank", tol=_SDP_TOL).X[0]

    return Problem([v @ v.T], ours, np.sign)


def _unit_traces(solve: Callable[[Tensor, Tensor, Tensor], Tensor], count: int) -> Problem:
    """max ⟨C, X⟩ where each transformed slice of X has trace 1."""
    n, n3 = 6, 4
    C = known.tensor(known.with_spectrum(np.append(np.linspace(-1, 1, n - 1), 2), count, n3))
    A = torch.from_numpy(known.tensor(np.eye(n3)[..., None, None] * np.eye(n)))

    def ours(C: Tensor) -> Tensor:
        return solve(C, A.to(C.dtype).to(C.device), C.new_ones(n3))

    return Problem([C], ours, known.slicewise(known.leading_projector))


def _sdp(**options: Any) -> Problem:
    return _unit_traces(lambda C, A, b: ts.sdp.solve(C, A, b, "dct", tol=_SDP_TOL, **options).X, 4)


def _sdp_layer(backend: str) -> Problem:
    return _unit_traces(ts.nn.SDP("dct", backend, tol=_TOL), 2)


def _sparse_sdp() -> Problem:
    """The theta number of an odd cycle (Lovász, 1979)."""
    n = 41
    A = np.zeros((n + 1, n, n))
    A[n], vertex = np.eye(n), np.arange(n)
    A[vertex, vertex, vertex - 1] = A[vertex, vertex - 1, vertex] = 1

    def ours(C: Tensor, A: Tensor, b: Tensor) -> Tensor:
        problem = ts.sdp.BlockProblem([n], [C], [A.to_sparse()], b)
        return ts.sdp.solve_blocks(problem, tol=_SDP_TOL).value

    theta = np.array(n / (1 + 1 / np.cos(np.pi / n)))
    return Problem([np.ones((n, n)), A, np.eye(n + 1)[n]], ours, lambda *_: theta)


def _sum_of_squares() -> Problem:
    """(x² − 1)² + 3 is least at x = ±1."""

    def ours() -> Tensor:
        import sympy

        x = sympy.Symbol("x")
        return torch.as_tensor(
            ts.sos.lower_bound((x**2 - 1) ** 2 + 3, [x], torch.eye(1)).value, dtype=torch.float64
        )

    return Problem([], ours, lambda: np.array(3.0))


def _shrink_path(path: str, count: int, order: int) -> Problem:
    """Three singular values survive, as late in a completion."""
    spectrum = np.concatenate([[8, 6, 4], np.linspace(0, 0.5, order - 3)])

    @cache
    def settled(matrices: Tensor) -> paths.Shrinker:
        """The subspace path finds its vectors over several of a solver's iterations."""
        shrinker = paths.shrinker(path, tol=1e-3)
        for _ in range(8 if path == "subspace" else 0):
            shrinker(matrices, matrices.new_ones(count))
            shrinker.adapt()
        return shrinker

    def ours(matrices: Tensor) -> Tensor:
        return settled(matrices)(matrices, matrices.new_ones(count))

    return Problem([known.with_spectrum(spectrum, count)], ours, partial(known.shrink, tau=1))


def _projection_path(path: str, count: int, order: int) -> Problem:
    matrices = known.symmetric(gaussian(count, order, order))
    return Problem([matrices], partial(paths.project_psd, kernel=path), known.project_psd)


def _solver(problem: Callable[..., Problem], **options: Any) -> Case:
    return Case(partial(problem, **options), 1e-3, backward=False)


CASES = {
    "product, DCT": Case(partial(_product, "dct")),
    "product, DFT": Case(partial(_product, "dft")),
    "linalg.solve": Case(_solve),
    "linalg.shrink": Case(_shrink),
    **{f"complete, {kernel}": _solver(_completion, kernel=kernel) for kernel in paths.KERNELS[1:]},
    "robust_pca": _solver(_separation),
    "impute": Case(_imputation, 1e-2, backward=False, dtypes=_SINGLE, runs_once=True),
    "sdp.solve, interior point": _solver(_sdp, method="interior_point"),
    "sdp.solve, interior point, compiled": Case(
        partial(_sdp, method="interior_point"), 1e-3, False, is_cpu_only=True, is_compiled=True
    ),
    "sdp.solve, ADMM, exact": _solver(_sdp, method="admm", kernel="exact"),
    "sdp.solve, ADMM, polynomial": _solver(_sdp, method="admm", kernel="polynomial"),
    "sdp.solve, SCS": _solver(_sdp, method="scs"),
    "sdp.solve_blocks, sparse": _solver(_sparse_sdp),
    "sdp.solve_blocks, low rank": _solver(_max_cut),
    "sos.lower_bound": Case(
        _sum_of_squares, 1e-5, backward=False, dtypes=(torch.float64,), is_cpu_only=True
    ),
    "nn.LearnableTransform": Case(_learnable_transform),
    "nn.Linear": Case(_linear_layer),
    "nn.PSDProjection": Case(_projection_layer),
    "nn.Completion": Case(partial(_completion_layer, "native", 14), 1e-2),
    "nn.Completion, cvxpylayers": Case(
        partial(_completion_layer, "cvxpylayers", 4), 1e-2, dtypes=_SINGLE
    ),
    "nn.UnrolledCompletion": Case(_unrolled_layer),
    "nn.SDP": Case(partial(_sdp_layer, "native"), 1e-3),
    "nn.SDP, cvxpylayers": Case(partial(_sdp_layer, "cvxpylayers"), 1e-2, dtypes=_SINGLE),
    **{
        f"kernel: {name}, {count} of {order}x{order}, {path}": Case(
            partial(problem, path, count, order), backward=False, dtypes=_SINGLE
        )
        for name, problem, choices in (
            ("shrink", _shrink_path, ("exact", "subspace", "polynomial")),
            ("project", _projection_path, ("exact", "polynomial")),
        )
        for count, order in ((256, 16), (16, 128))
        for path in choices
    },
}
