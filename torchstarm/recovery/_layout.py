"""How a batch of tensors becomes a batch of independent problems, and how their answers add up."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torchstarm._iterative.items import PerItem
from torchstarm.kernels import precision
from torchstarm.recovery._models import Model
from torchstarm.recovery._splittings import choose_splitting
from torchstarm.recovery._splittings.isometric import Splitting
from torchstarm.transforms._basis import Basis, SingleSlice
from torchstarm.transforms._domain import Domain
from torchstarm.transforms._transform import TransformLike, open_domain

# The share of the tolerance that excuses slices which are no more than rounding noise.
_SLACK_SHARE = 1e-3
# What rounding the answer to its dtype may add to the gap, in epsilons.
_ROUNDING = 8
# The share of tol kept for rounding X to single precision, which its differences feel far more, and
# so do its slices under an oblique M.
_SMOOTH_MARGIN, _OBLIQUE_MARGIN = 0.1, 0.3
# Past this ratio of its row norms, M is better off preconditioned than on the rough kernels.
_GRADED = 100
# Whoever asks for a `tol` above this gets a gradient that is looser in proportion.
_USUAL_TOL = 1e-3


@dataclass
class Batch(PerItem):
    """Problems `(items, n1, n2, n3)`, and the `slack` by which the bounds of each may differ.

    `guess` is a warm start's X, `W` its unweighted subgradient, and `tau` its step size.
    `enough` is the gap that satisfies the user, where the solve aims lower.
    """

    per_item = ("Y", "observed", "slack", "guess", "W", "tau")
    may_be_shared = ("observed",)

    Y: Tensor
    observed: Tensor
    slack: Tensor
    model: Model
    basis: Callable[[torch.dtype], Basis]
    splitting: Callable[..., Splitting]
    is_isometric: bool
    enough: float
    guess: Tensor | None = None
    W: Tensor | None = None
    tau: Tensor | None = None

    def split(self, basis: Basis) -> Splitting:
        """The splitting of the scaled problems, in the precision of `basis` and on its ranks."""
        Y, observed = (basis.ranks.share(part, 1) for part in (self.Y, self.observed))
        term = self.model.term(Y.to(basis.domain.dtype), observed, basis, self.model.level)
        return self.splitting(term, basis)


@dataclass
class Layout:
    """Each tensor of the user's `shape` is one problem. `margin` is set aside from `tol`.

    A solve `for_gradient` aims lower than `tol`, by which alone it is judged.
    """

    by_slices: ClassVar[bool] = False

    M: TransformLike
    domain: Domain
    model: Model
    shape: torch.Size
    dtype: torch.dtype
    tol: float
    margin: float = 0.0
    for_gradient: bool = False

    @property
    def rounding(self) -> float:
        return _ROUNDING * precision.epsilon(precision.at_least_single(self.dtype))

    @property
    def enough(self) -> float:
        """The gap that meets `tol`, with room for the slack and for rounding the answer."""
        return max((1 - 2 * _SLACK_SHARE) * (self.tol - self.margin) - self.rounding, self.rounding)

    @property
    def aim(self) -> float:
        """The gap to iterate to."""
        finish = self.model.term.gradient_gap * max(self.tol / _USUAL_TOL, 1)
        return min(self.enough, finish) if self.for_gradient else self.enough

    def batch(self, problems: Tensor, observed: Tensor, slack: Tensor) -> Batch:
        # A nearly orthogonal M is treated as one only if the tolerance cannot tell them apart.
        isometric = self.by_slices or self.domain.is_row_orthogonal(min(self.enough / 100, 1e-5))
        if isometric and not self.by_slices:
            norms = self.domain.row_norms()
            isometric = bool(norms.max() <= _GRADED * norms.min())
        observed = observed.reshape(-1, *observed.shape[-3:])
        if len(observed) > 1:
            observed = observed.repeat_interleave(len(problems) // len(observed), 0)
        splitting = choose_splitting(self.model, isometric, problems)
        return Batch(
            problems, observed, slack, self.model, self.basis, splitting, isometric, self.enough
        )

    def basis(self, dtype: torch.dtype) -> Basis:
        return Basis(open_domain(self.M, self.domain.n3, dtype, self.domain.device))

    def slack(self, problems: Tensor) -> Tensor:
        return problems.new_zeros(len(problems), dtype=self.domain.real_dtype)

    def to_problems(self, X: Tensor) -> Tensor:
        return X.to(self.domain.dtype).reshape(-1, *self.shape[-3:])

    def from_problems(self, X: Tensor) -> Tensor:
        return X.to(self.domain.result_dtype).reshape(self.shape)

    def dual_to_problems(self, G: Tensor) -> Tensor:
        """For a gradient, which pairs with `to_problems(X)` under `total`."""
        return self.to_problems(G)

    def dual_from_problems(self, G: Tensor) -> Tensor:
        return self.from_problems(G)

    def gather_slices(self, W: Tensor) -> Tensor:
        """Each problem's slices as those of each tensor: `(tensors, parts, slices, n1, n2)`."""
        return W

    def deal_slices(self, W: Tensor) -> Tensor:
        return W

    def to_start(self, W: Tensor, tau: Tensor) -> tuple[Tensor, Tensor]:
        """The `dual` and `step_sizes` of a `Start`, whose shapes and meaning no layout changes."""
        domain, batch = self.domain, self.shape[:-3]
        dual = domain.from_slices(self.gather_slices(W).mul_(domain.row_norms()[:, None, None]))
        sizes = self.by_tensor(tau) / domain.row_norms() ** (2 * self.by_slices)
        sizes = domain.real_result(domain.for_all_slices(sizes.expand(*batch, domain.count)))
        return dual.reshape(*batch, *dual.shape[1:]), sizes

    def from_start(self, dual: Tensor, step_sizes: Tensor) -> tuple[Tensor, Tensor]:
        domain, norms = self.domain, self.domain.row_norms()
        W = domain.to_slices(dual.reshape(-1, *dual.shape[-4:])).div_(norms[:, None, None])
        sizes = step_sizes.reshape(-1, domain.n3)
        tau = sizes[:, domain.kept] * norms**2 if self.by_slices else sizes.mean(1)
        return self.deal_slices(W), tau.flatten()

    def each_problem(self, values: Tensor) -> Tensor:
        """Repeat one value per tensor for each of its problems."""
        return values.flatten().repeat_interleave(self.domain.count if self.by_slices else 1)

    def by_tensor(self, values: Tensor) -> Tensor:
        """`(problems,) -> (..., problems of each tensor)`."""
        return values.reshape(*self.shape[:-3], self.domain.count if self.by_slices else 1)

    def total(self, values: Tensor) -> Tensor:
        """Add up each tensor's problems."""
        return values.reshape(self.shape[:-3])


class BySlices(Layout):
    """Under a mask of whole tubes, each transformed slice is a matrix problem of its own."""

    by_slices = True

    def basis(self, dtype: torch.dtype) -> Basis:
        return SingleSlice(Domain(1, dtype, dtype, self.domain.device))

    def slack(self, problems: Tensor) -> Tensor:
        share = _SLACK_SHARE * self.aim
        if self.model.smooth:  # the differences may be far smaller than the data
            share = _ROUNDING * precision.epsilon(problems.dtype)
        # A slice's largest entry is at most its nuclear norm, so the slack adds up to its share.
        sizes = torch.linalg.vector_norm(problems, torch.inf, dim=(1, 2, 3))
        return (share * self.total(sizes) / self.domain.n3).repeat_interleave(self.domain.count)

    def to_problems(self, X: Tensor) -> Tensor:
        return self.domain.to_slices(X.reshape(-1, *self.shape[-3:])).flatten(0, 1)[..., None]

    def from_problems(self, X: Tensor) -> Tensor:
        slices = self._narrowed(X[..., 0]).unflatten(0, (-1, self.domain.count))
        return self.domain.from_slices(slices).reshape(self.shape)

    def dual_to_problems(self, G: Tensor) -> Tensor:
        tensors = G.to(self.domain.dtype).reshape(-1, *self.shape[-3:])
        return self.domain.dual_to_slices(tensors).flatten(0, 1)[..., None]

    def dual_from_problems(self, G: Tensor) -> Tensor:
        slices = self._narrowed(G[..., 0]).unflatten(0, (-1, self.domain.count))
        return self.domain.dual_from_slices(slices).reshape(self.shape)

    def gather_slices(self, W: Tensor) -> Tensor:
        return W[:, :, 0].unflatten(0, (-1, self.domain.count)).transpose(1, 2)

    def deal_slices(self, W: Tensor) -> Tensor:
        return W.transpose(1, 2).flatten(0, 1)[:, :, None]

    def _narrowed(self, slices: Tensor) -> Tensor:
        real = self.domain.real_dtype
        return slices.to(precision.complex_of(real) if slices.is_complex() else real)

    def total(self, values: Tensor) -> Tensor:
        return self.domain.sum_over_slices(self.by_tensor(values))


def choose_layout(
    Y: Tensor, observed: Tensor, M: TransformLike, model: Model, tol: float
) -> Layout:
    if 0 in Y.shape[-3:]:
        raise ValueError(f"Y must have rows and columns, got shape {tuple(Y.shape)}")
    # Smooth models are transformed in double, since differences cancel the leading digits.
    working = (precision.widest if model.smooth else precision.reliable)(Y.dtype, Y.device)
    domain = open_domain(M, Y.shape[-1], Y.dtype, Y.device, working=working)
    is_single = precision.real_of(Y.dtype) == torch.float32
    margin = _SMOOTH_MARGIN * tol if model.smooth and is_single else 0
    if is_single and not domain.is_row_orthogonal():  # M's rows may cancel them too
        wide = precision.widest(Y.dtype, Y.device)
        domain = open_domain(M, Y.shape[-1], Y.dtype, Y.device, working=wide)
        margin = _OBLIQUE_MARGIN * tol
    ties_slices = any(axis >= 2 for axis in model.smooth)
    by_slices = observed.shape[-1] == 1 and model.term.keeps_observed and not ties_slices
    return (BySlices if by_slices else Layout)(M, domain, model, Y.shape, Y.dtype, tol, margin)
