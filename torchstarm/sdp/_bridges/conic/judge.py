"""What a candidate proves of the model as it was given, by the solver's own certificate."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchstarm._iterative.items import or_one
from torchstarm._iterative.status import INFEASIBLE, STALLED, UNBOUNDED
from torchstarm.sdp._bridges.conic import entries
from torchstarm.sdp._bridges.conic.layout import Layout
from torchstarm.sdp._bridges.conic.model import Candidate, Model
from torchstarm.sdp._methods.rays import offer_ray
from torchstarm.sdp._presolve.scaling import equilibrate, normalise
from torchstarm.sdp._program.certificate import errors_at, residuals_at
from torchstarm.sdp._program.packed import unpack
from torchstarm.sdp._program.program import Answer, Point, Program

# A ray was found to a tenth of this, in other units.
_RAY_ACCURACY = 1e-7


class Judge:
    """Holds the model's dual as a program, with each equality as two inequalities."""

    def __init__(self, model: Model) -> None:
        q, R, r, cones = model
        zero = self._zero = cones.zero
        equalities = R.where(R.rows < zero)
        parts = [
            (equalities.rows, equalities.columns, -equalities.values),
            (R.rows + zero, R.columns, R.values),
        ]
        both = entries.joined(parts, (R.shape[0] + zero, R.shape[1]))
        self._layout = Layout(cones._replace(nonnegative=cones.nonnegative + 2 * zero), both.T)
        self._program = unpack(self._layout.packed(torch.cat([r[:, :zero], -r], 1), q))

    def errors(self, candidate: Candidate, tol: float) -> Tensor:
        """`(items, 3)`: the model's primal residual, its dual residual and the gap."""
        point = self._as_point(candidate)
        program, squares = self._program, self._program.A.squared()
        residuals = residuals_at(program, point)
        errors = errors_at(program, point, residuals, tol)
        # An equation that no constant feels has an infinite size there. Here it has the largest
        # constant's, much as the methods' own test of the norms gives it.
        lengths = or_one(squares.row_sums().sqrt())
        terms = squares.apply(point.x**2).sqrt(), squares.adjoint(point.y**2).sqrt()
        dual = _beside_largest(residuals.primal / lengths, program.b / lengths, terms[0] / lengths)
        primal = _beside_largest(residuals.dual, program.c, terms[1])
        return torch.stack(
            [errors.dual.maximum(primal), errors.primal.maximum(dual), errors.gap], 1
        )

    def proof(self, ray: Candidate) -> Tensor:
        """`INFEASIBLE` for a ray z, `UNBOUNDED` for a ray x, and otherwise `STALLED`."""
        even = equilibrate(self._program, [])
        point, program = even.forward(self._as_point(ray)), even.program
        # Data that the ray does not meet must not make its gain look small.
        b, c = program.b * (point.y != 0), program.c * (point.x != 0)
        program = normalise(Program(program.A, b, c, program.rounding), []).program
        proof = offer_ray(program, Answer.untested(point), point, 1, _RAY_ACCURACY).proof
        dual_proof = torch.where(proof == INFEASIBLE, UNBOUNDED, INFEASIBLE)
        return dual_proof.masked_fill(proof == STALLED, STALLED)

    def _as_point(self, candidate: Candidate) -> Point:
        x, z, s = candidate
        free = z[:, : self._zero]
        z = torch.cat([(-free).relu(), free.relu(), z[:, self._zero :]], 1)
        return Point(
            self._layout.embedded(z), x, self._layout.embedded(pad(s, (2 * self._zero, 0)))
        )


def _beside_largest(misses: Tensor, constants: Tensor, terms: Tensor) -> Tensor:
    sizes = torch.maximum(constants.abs().amax(1, keepdim=True), terms)
    return (misses.abs() / or_one(sizes)).amax(1).nan_to_num(torch.inf, torch.inf)
