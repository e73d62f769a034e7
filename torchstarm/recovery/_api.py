"""Tensor completion and robust principal component analysis, as the user calls them."""

from collections.abc import Iterable
from numbers import Integral
from typing import Any

import torch

from torchstarm._inputs import TensorLike, check_positive
from torchstarm._iterative.options import Options
from torchstarm._masks import as_observed
from torchstarm.kernels import precision
from torchstarm.recovery._method import MAX_ITER_DEFAULT
from torchstarm.recovery._models import Model
from torchstarm.recovery._models.exact import Exact
from torchstarm.recovery._models.noisy import Noisy
from torchstarm.recovery._models.outliers import Outliers
from torchstarm.recovery._pipeline import recover
from torchstarm.recovery._results import CompletionResult, RobustPCAResult
from torchstarm.transforms._transform import TransformLike


@precision.without_autocast
def complete(
    Y: TensorLike,
    mask: TensorLike | None = None,
    M: TransformLike = "dct",
    *,
    smooth: Iterable[int] | int = (),
    noise: float = 0.0,
    tol: float = 1e-3,
    max_iter: int = MAX_ITER_DEFAULT,
    time_limit: float | None = None,
    warm_start: CompletionResult | TensorLike | None = None,
    progress: bool | None = None,
    kernel: str = "auto",
    group: Any = None,
) -> CompletionResult:
    """Fill the holes of `Y` with the tensor of least M-nuclear norm that keeps its observed values.

    The solver stops on a duality gap: the optimum lies between `lower_bound` and `objective`.
    `X` and `objective` carry gradients to `Y` and `M`.

    Args:
        Y: `(..., n1, n2, n3)`. Without a mask, NaN means missing.
        mask: true where a value is observed. A 2-D mask is `(n1, n2)` and selects whole tubes;
            any other broadcasts against `Y`.
        M: any invertible transform.
        smooth: axes of `(n1, n2, n3)`. The objective becomes the sum of the M-nuclear norms of the
            first differences along them, which suits images and fills missing rows and columns.
        noise: the standard deviation of the noise. `X` may differ from the observed values by
            that much in root mean square.
        tol: the relative gap to reach.
        max_iter: the most iterations for any one slice or tensor.
        time_limit: seconds, after which the best answer so far is certified and returned.
        warm_start: an earlier result, or a guess of `X`.
        progress: whether to show a bar; by default on long runs in a terminal or a notebook.
        kernel: how to shrink before the exact finish: `"auto"`, `"exact"`, `"subspace"` or
            `"polynomial"` (matrix products only).
        group: a `torch.distributed` process group to shard the slices over. Every rank passes the
            same arguments and gets the whole result.

    Examples:
        >>> truth = ts.product(torch.randn(30, 2, 4), torch.randn(2, 30, 4), "dct")
        >>> result = ts.complete(truth, torch.rand(30, 30) < 0.6)
        >>> result.status, bool((result.X - truth).norm() < 0.01 * truth.norm())
        ('optimal', True)
    """
    options = Options.starting_now(
        tol,
        max_iter,
        time_limit,
        warm_start=warm_start,
        progress=progress,
        kernel=kernel,
        group=group,
    )
    noise = check_positive(noise, "noise", or_zero=True)
    model = Model("complete", Noisy if noise else Exact, noise, as_axes(smooth))
    return recover(*as_observed(Y, mask), M, model, options)


@precision.without_autocast
def robust_pca(
    Y: TensorLike,
    mask: TensorLike | None = None,
    M: TransformLike = "dct",
    *,
    weight: float | None = None,
    tol: float = 1e-3,
    max_iter: int = MAX_ITER_DEFAULT,
    time_limit: float | None = None,
    warm_start: RobustPCAResult | TensorLike | None = None,
    progress: bool | None = None,
    kernel: str = "auto",
    group: Any = None,
) -> RobustPCAResult:
    """Split `Y` into low M-rank plus sparse: min ‖L‖_{M,*} + weight·‖Y − L‖₁ over observed places.

    `low_rank` also fills the holes, where `sparse` is zero. Both parts and `objective` carry
    gradients to `Y` and `M`. The other arguments are those of `complete`.

    Args:
        weight: the price of the sparse part. The default is d/√(p·max(n1, n2)), where p is the
            share that is observed and d the root mean square of M's row norms (1 if orthogonal).

    Examples:
        >>> truth = ts.product(torch.randn(40, 1, 3), torch.randn(1, 40, 3), "dct")
        >>> spikes = 10.0 * (torch.rand(40, 40, 3) < 0.03)
        >>> result = ts.robust_pca(truth + spikes)
        >>> bool((result.low_rank - truth).norm() < 0.01 * truth.norm())
        True
    """
    options = Options.starting_now(
        tol,
        max_iter,
        time_limit,
        warm_start=warm_start,
        progress=progress,
        kernel=kernel,
        group=group,
    )
    model = Model("robust_pca", Outliers, 0 if weight is None else check_positive(weight, "weight"))
    data, observed = as_observed(Y, mask)
    found = recover(data, observed, M, model, options)
    sparse = torch.where(observed, data - found.X, 0)
    if sparse.requires_grad:
        sparse = torch.where(found.converged[..., None, None, None], sparse, sparse.detach())
    certified = {name: value for name, value in vars(found).items() if name != "X"}
    return RobustPCAResult(low_rank=found.X, sparse=sparse, **certified)


def as_axes(smooth: Any) -> tuple[int, ...]:
    axes = tuple(smooth) if isinstance(smooth, Iterable) else (smooth,)
    if any(isinstance(axis, bool) or not isinstance(axis, Integral) for axis in axes):
        raise TypeError(f"smooth must list axes, such as (0, 1), got {smooth!r}")
    if not all(-3 <= axis < 3 for axis in axes) or len({axis % 3 for axis in axes}) < len(axes):
        raise ValueError(f"smooth must list different axes among 0, 1 and 2, got {smooth!r}")
    return tuple(sorted(int(axis) % 3 for axis in axes))
