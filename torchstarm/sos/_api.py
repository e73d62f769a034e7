"""Decide whether a polynomial is M-SOS, and bound it from below."""

from collections.abc import Iterable

import sympy

from torchstarm.kernels import precision
from torchstarm.sos import _wide_arithmetic as wide
from torchstarm.sos._expressions import Variables
from torchstarm.sos._problem import Problem
from torchstarm.sos._prover import Prover
from torchstarm.sos._results import Decomposition, LowerBound
from torchstarm.sos._sets.problem import Constraints, Region, SetProblem
from torchstarm.sos._sets.prover import SetProver
from torchstarm.sos._solver import Solver
from torchstarm.symmetry import Representation
from torchstarm.transforms._transform import TransformLike


@precision.without_autocast
def decompose(
    f: sympy.Expr,
    variables: Variables,
    M: TransformLike,
    *,
    monomials: Iterable[sympy.Expr] | None = None,
    symmetry: Representation | None = None,
    tol: float = 1e-7,
    method: str = "auto",
    max_iter: int | None = None,
    time_limit: float | None = None,
    warm_start: Decomposition | None = None,
    progress: bool | None = None,
) -> Decomposition:
    """Decide whether f = ⟨Ξ, Q ⋆ Ξ⟩ for an M-PSD Gram tensor Q, where Ξ folds the monomials ξ.

    Yes comes with Q and the squares, and no with a separating certificate; both are recomputed
    and checked first. If neither holds up, `is_sos` is None and a `ConvergenceWarning` says why.

    Args:
        f: a polynomial with real coefficients.
        variables: its symbols, in the order that ξ follows.
        M: a real row-orthogonal matrix or `Transform`. `[[1]]` gives ordinary sums of squares.
        monomials: ξ, at most 500 and a multiple of n3 in number. By default all monomials up to
            half the degree, less the constant for a quadratic form. For n3 = 1, less all that
            cannot occur.
        symmetry: ask for a Gram tensor with tubes in W_ρ.
        tol: the relative error allowed in the squares: in their coefficients, and in their value
            where f is lowest.
        method: as for `ts.sdp.solve`.
        max_iter: as for `ts.sdp.solve`, for each SDP that is solved.
        time_limit: seconds for all of them together.
        warm_start: an earlier result for the same monomials and M.
        progress: as for `ts.sdp.solve`.

    Examples:
        >>> from sympy.abc import x
        >>> ts.sos.decompose((1 + x) ** 2, [x], ts.transforms.haar(2))
        Decomposition(is_sos=True, status='optimal', squares=1)
        >>> ts.sos.decompose((1 + x) ** 2, [x], ts.transforms.identity(2))
        Decomposition(is_sos=False, status='infeasible')
    """
    with wide.arithmetic():
        problem = Problem(f, variables, M, monomials, symmetry, tol, free_constant=False)
        solver = Solver(problem, method, max_iter, time_limit, warm_start, progress)
        verdict = Prover(problem, solver).decide()
    return Decomposition(monomials=problem.monomials, _solution=solver.last, **verdict._asdict())


@precision.without_autocast
def lower_bound(
    f: sympy.Expr,
    variables: Variables,
    M: TransformLike,
    *,
    nonnegative: Constraints = (),
    zero: Constraints = (),
    degree: int | None = None,
    monomials: Iterable[sympy.Expr] | None = None,
    symmetry: Representation | None = None,
    tol: float = 1e-7,
    method: str = "auto",
    max_iter: int | None = None,
    time_limit: float | None = None,
    warm_start: LowerBound | None = None,
    progress: bool | None = None,
) -> LowerBound:
    """A lower bound on f where every gᵢ ≥ 0 and hⱼ = 0, by the relaxation of Lasserre (2001).

    It is the largest γ with f − γ = σ₀ + Σ σᵢ·gᵢ + Σ λⱼ·hⱼ, for M-SOS σ and polynomials λ. With no
    constraints, that is the largest γ for which f − γ is M-SOS.

    `value` is −inf if there is no such γ and +inf if the set is empty, each with its proof. The
    arguments that are not listed are as for `decompose`.

    Args:
        nonnegative: the polynomials gᵢ.
        zero: the polynomials hⱼ.
        degree: the highest degree of any term on the right. By default the least even number that
            covers f and the constraints. A higher one can raise the bound.
        monomials: ξ of σ₀. Each σᵢ takes those of them that `degree` leaves room for.

    Examples:
        >>> from sympy.abc import x, y
        >>> round(ts.sos.lower_bound(x**4 - 2 * x**2 + 3, [x], [[1]]).value, 5)
        2.0
        >>> result = ts.sos.lower_bound(x + y, [x, y], [[1]], nonnegative=[1 - x**2 - y**2])
        >>> round(result.value, 5), result.minimisers.round(decimals=5).tolist()
        (-1.41421, [[-0.70711, -0.70711]])
    """
    options = max_iter, time_limit, warm_start, progress
    with wide.arithmetic():
        region = Region.of(variables, nonnegative, zero)
        if region.constraints:
            over_set = SetProblem(f, region, degree, M, monomials, symmetry, tol)
            # A proof needs blocks inside the cone, where only this method ends, if not polished.
            method = "interior_point" if method == "auto" else method
            # The solver's quick screen misses the signs of small blocks, and what equalities hide.
            solver = Solver(over_set, method, *options, polish=False, reduce=True)
            return SetProver(over_set, solver).bound()
        problem = Problem(
            f, region.variables, M, monomials, symmetry, tol, free_constant=True, degree=degree
        )
        prover = Prover(problem, solver := Solver(problem, method, *options))
        value, verdict = prover.bound()
        is_bound = verdict.squares is not None
        return LowerBound(
            value=value,
            monomials=problem.monomials,
            multipliers=[] if is_bound else None,
            decompositions=[] if is_bound else None,
            minimisers=problem.from_points(prover.minimisers(value)),
            _solution=solver.last,
            **verdict._asdict(),
        )
