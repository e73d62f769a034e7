"""Tensor completion and robust principal component analysis, as the user calls them."""

from collections.abc import Iterable
from numbers import Integral
from typing import Any, cast

import torch
from torch import Tensor

from torchstarm._inputs import TensorLike, as_tensor, check_positive
from torchstarm._iterative.options import checked_keywords
from torchstarm._labels import Dims, Unobserved, labelled
from torchstarm._masks import checked
from torchstarm.kernels import precision, tracing
from torchstarm.recovery import _ops
from torchstarm.recovery._layout import choose_layout
from torchstarm.recovery._method import MAX_ITER_DEFAULT
from torchstarm.recovery._models import Model
from torchstarm.recovery._processes import name_of
from torchstarm.recovery._results import Certified, CompletionResult, RobustPCAResult, Start
from torchstarm.recovery._start import from_first_format
from torchstarm.transforms._kronecker import Kronecker
from torchstarm.transforms._order import flatten_with_holes, tube_shape, unflatten
from torchstarm.transforms._packing import pack
from torchstarm.transforms._transform import TransformLike, members_of, open_domain

# The fields of `Certified`, with codes for the status.
_Fields = tuple[Tensor, Tensor, Tensor, Any, Tensor, Tensor, Tensor]


@precision.without_autocast
@labelled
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
    dims: Dims = None,
    leave_unobserved: Unobserved = False,
) -> CompletionResult:
    """Fill the holes of `Y` with the tensor of least M-nuclear norm that keeps its observed values.

    The solver stops on a duality gap: the optimum lies between `lower_bound` and `objective`.
    `X` and `objective` carry gradients to `Y` and `M`.

    Args:
        Y: `(..., n1, n2, n3)`. Without a mask, NaN means missing. It may be a pandas table or
            an xarray array, which the result's `to_pandas` and `to_xarray` give back.
        mask: true where a value is observed. A 2-D mask is `(n1, n2)` and selects whole tubes;
            any other broadcasts against `Y`.
        M: any invertible transform; or a tuple with one for each of the last axes of a `Y` of
            shape `(..., n1, n2, n3, n4, …)`.
        smooth: axes of `(n1, n2, n3, …)`. The objective becomes the sum of the M-nuclear norms of
            the first differences along them, which suits images and fills missing rows and columns.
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
        dims: for labelled data, the dimensions, index levels or key columns to put last, in order.
        leave_unobserved: whether cells that are never observed, such as land in a cube of sea
            temperatures, stay NaN. A cell runs along time if `Y` has labels, and otherwise along
            the last axis. Pass an axis instead of True to choose another.

    Examples:
        >>> truth = ts.product(torch.randn(30, 2, 4), torch.randn(2, 30, 4), "dct")
        >>> result = ts.complete(truth, torch.rand(30, 30) < 0.6)
        >>> result.status, bool((result.X - truth).norm() < 0.01 * truth.norm())
        ('optimal', True)
    """
    keywords = *checked_keywords(tol, max_iter, time_limit, progress, kernel), name_of(group)
    noise = check_positive(noise, "noise", or_zero=True)
    model = "noisy" if noise else "exact", noise, as_axes(smooth, 2 + len(members_of(M)))
    X, certified, start = _recover(*flatten_with_holes(Y, mask, M), warm_start, *model, *keywords)
    return CompletionResult(*certified, X, _start=start)


@precision.without_autocast
@labelled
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
    dims: Dims = None,
    leave_unobserved: Unobserved = False,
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
    keywords = *checked_keywords(tol, max_iter, time_limit, progress, kernel), name_of(group)
    model = "outliers", 0.0 if weight is None else check_positive(weight, "weight"), ()
    data, observed, M = flatten_with_holes(Y, mask, M)
    X, certified, start = _recover(data, observed, M, warm_start, *model, *keywords)
    sparse, converged = torch.where(observed, data - X.reshape(data.shape), 0), certified[4]
    if tracing.wants_gradient(sparse):
        sparse = torch.where(converged[..., None, None, None], sparse, sparse.detach())
    return RobustPCAResult(*certified, X, unflatten(sparse, M), _start=start)


def _recover(
    Y: Tensor, observed: Tensor, M: TransformLike, warm_start: Any, *settings: Any
) -> tuple[Tensor, _Fields, Start]:
    """X, the fields of `Certified`, and the start. No step depends on a value.

    Y has flat tubes, and X has those of the user.
    """
    (words, matrix), dtype = pack(M), Y.dtype
    if matrix is not None and matrix.is_complex():
        dtype = open_domain(M, Y.shape[-1], dtype, Y.device).result_dtype
    Y, finish = Y.to(precision.at_least_single(dtype)), tracing.wants_gradient(Y, matrix)
    start = _as_start(warm_start, Y, observed, M, Model.of(*settings[:3]))
    X, *certified, dual, sizes = _ops.recover(
        Y, matrix, observed, *start, words, tube_shape(M, Y.shape[-1]), *settings, finish
    )
    X = unflatten(X, M)
    # The backward pass reads X, so the user gets a copy to do anything with.
    return X.to(dtype, copy=finish), cast(_Fields, certified), Start(X.detach(), dual, sizes)


def _as_start(
    warm_start: Any, Y: Tensor, observed: Tensor, M: TransformLike, model: Model
) -> tuple[Tensor | None, ...]:
    """The tensors of a `Start` that fit this problem."""
    if warm_start is None:
        return None, None, None
    is_result = isinstance(warm_start, Certified)
    start = warm_start._start if is_result else Start(as_tensor(warm_start, "warm_start"))
    if start.X.shape != (shape := unflatten(Y, M).shape):
        raise ValueError(f"warm_start has shape {tuple(start.X.shape)}, but Y has {tuple(shape)}")
    is_alike = start.X.is_complex() == Y.is_complex() and not isinstance(M, Kronecker)
    if hasattr(start, "Z") and is_alike:
        observed = checked(Y, observed)
        start = from_first_format(start, observed, choose_layout(Y, observed, M, model, 1))

    def like_Y(X: Tensor) -> Tensor:
        return (X if Y.is_complex() else X.real).detach().to(Y)

    guess = like_Y(start.X).reshape(Y.shape)
    dual_shape = (*Y.shape[:-3], len(model.smooth) or 1, *Y.shape[-3:])
    if start.dual is None or start.step_sizes is None or start.dual.shape != dual_shape:
        return guess, None, None
    return guess, like_Y(start.dual), start.step_sizes.to(Y.device)


def as_axes(smooth: Any, order: int = 3) -> tuple[int, ...]:
    """`smooth` as sorted axes of a tensor with `order` of them."""
    axes = tuple(smooth) if isinstance(smooth, Iterable) else (smooth,)
    if any(isinstance(axis, bool) or not isinstance(axis, Integral) for axis in axes):
        raise TypeError(f"smooth must list axes, such as (0, 1), got {smooth!r}")
    distinct = {int(axis) % order for axis in axes if -order <= axis < order}
    if len(distinct) < len(axes):
        known = f"{', '.join(map(str, range(order - 1)))} and {order - 1}"
        raise ValueError(f"smooth must list different axes among {known}, got {smooth!r}")
    return tuple(sorted(distinct))
