"""What `decompose` and `lower_bound` return."""

from collections.abc import Mapping
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import sympy
from torch import Tensor

from torchstarm._iterative.status import Status
from torchstarm.sos import _wide_arithmetic as wide
from torchstarm.sos._expressions import as_monomial, as_terms


@dataclass(frozen=True, repr=False, eq=False)
class Certificate:
    """A linear functional L with L(f) = −1 that is nonnegative on every M-SOS polynomial.

    Call it on a polynomial to apply it. That uses more digits than `values` shows, which matters
    far from the origin.

    Attributes:
        values: L(μ) for each monomial μ. It is zero on those not listed.
        moments: the M-PSD tensor S = L(Ξ ⋆ Ξᵀ), `(n, n, n3)`, so that L(p) = ⟨S, Q⟩ for any Gram
            tensor Q of p. Under a symmetry it is averaged over tied slices. It is zero when f has
            no Gram tensor at all.
        variables: the variables of f.
    """

    values: dict[sympy.Expr, float]
    moments: Tensor
    variables: tuple[sympy.Symbol, ...]
    _wide_values = None  # `values` with all their digits, where we built it

    def __call__(self, p: sympy.Expr) -> float:
        values: Mapping[sympy.Expr, Decimal | float] = self._wide_values or self.values
        with wide.arithmetic():
            parts = (
                coefficient * Decimal(values.get(as_monomial(exponents, self.variables), 0))
                for exponents, coefficient in as_terms(p, self.variables, "p").items()
            )
            return float(sum(parts))

    def __repr__(self) -> str:
        return f"Certificate(values={len(self.values)}, moments={tuple(self.moments.shape)})"


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Answer:
    status: Status
    monomials: tuple[sympy.Expr, ...]
    gram: Tensor | None = None
    squares: list[sympy.Expr] | None = None
    residual: float | None = None
    certificate: Certificate | None = None
    _solution: Any = None

    @property
    def reductions(self) -> tuple[str, ...]:
        """The symmetry that the SDP behind the answer used, as `ts.sdp.solve` reports it."""
        return () if self._solution is None else self._solution.reductions

    def _describe(self, verdict: str) -> str:
        counts = "" if self.squares is None else f", squares={len(self.squares)}"
        return f"{type(self).__name__}({verdict}, status={self.status!r}{counts})"


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Decomposition(Answer):
    """Whether f is M-SOS, with the evidence. Fields that do not apply are None.

    Attributes:
        is_sos: True, False, or None if undecided.
        status: `optimal` for yes, `infeasible` for no, `max_iter` or `stalled` if undecided.
        monomials: ξ.
        gram: an M-PSD tensor Q, `(n, n, n3)`, with f = ⟨Ξ, Q ⋆ Ξ⟩.
        squares: the polynomials to be squared: f is `sum(g**2 for g in squares)`.
        residual: the largest error in a coefficient, relative to the largest coefficient, in the
            user's variables or the centred and scaled ones.
        certificate: the proof that f is not M-SOS.
    """

    @property
    def is_sos(self) -> bool | None:
        return {Status.optimal: True, Status.infeasible: False}.get(self.status)

    def __bool__(self) -> bool:
        if self.is_sos is None:
            raise ValueError(f"it is undecided whether f is M-SOS (status {self.status!r})")
        return self.is_sos

    def __repr__(self) -> str:
        return self._describe(f"is_sos={self.is_sos}")


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class LowerBound(Answer):
    """The largest γ with f − γ = σ₀ + Σ σᵢ·gᵢ + Σ λⱼ·hⱼ for M-SOS σ, with the evidence.

    The gᵢ are `nonnegative` and the hⱼ `zero`. Without them f − γ is itself M-SOS. If their set is
    empty, the evidence is for −1 in place of f − γ. Fields that do not apply are None.

    Attributes:
        value: γ. It is −inf if there is none, +inf if the set is empty, and NaN if the solve is
            undecided. Over a set, an undecided solve keeps the best bound that it has proved.
        status: `optimal`; `infeasible` if there is no γ; `unbounded` if the set is empty, so that
            every γ is a bound; `max_iter` or `stalled` if undecided.
        monomials: ξ, of σ₀.
        gram: an M-PSD Gram tensor of σ₀, `(n, n, n3)`.
        squares: the polynomials to be squared: σ₀ is `sum(g**2 for g in squares)`.
        multipliers: a polynomial for each constraint: the σᵢ, and then the λⱼ.
        decompositions: for each σᵢ, its own `monomials`, `gram` and `squares`.
        minimisers: `(points, variables)`: isolated points of the set at which f attains γ, which
            is then the minimum.
        residual: the largest error in a coefficient, relative to the largest coefficient, in the
            user's variables or the centred and scaled ones.
        certificate: the proof that there is no γ. It has L(1) = 0, so it refutes every f − γ.
    """

    value: float
    multipliers: list[sympy.Expr] | None = None
    decompositions: list[Decomposition] | None = None
    minimisers: Tensor | None = None

    @property
    def is_empty(self) -> bool:
        """Whether the set was proved to be empty."""
        return self.status == Status.unbounded

    def __repr__(self) -> str:
        return self._describe(f"value={self.value:.6g}" + self.is_empty * ", is_empty=True")
