"""Fill the holes with whichever blend of models predicts hidden values best."""

import time
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from torchstarm._inputs import TensorLike, as_array, as_floating, check_finite, check_positive
from torchstarm._iterative.options import Options
from torchstarm._iterative.progress import Progress
from torchstarm._iterative.status import ConvergenceWarning
from torchstarm._labels import Dims, Labelled, Unobserved, labelled
from torchstarm._masks import with_holes
from torchstarm._warnings import warn
from torchstarm.kernels import precision
from torchstarm.recovery._coverage import check_any_observed
from torchstarm.recovery._imputation.features import fill
from torchstarm.recovery._imputation.intervals import Evidence, narrowed
from torchstarm.recovery._imputation.models.iteration import MAX_ITER_DEFAULT
from torchstarm.recovery._imputation.request import Request, Settings


@dataclass(frozen=True, repr=False, eq=False)
class ImputationResult(Labelled):
    """A filled tensor, and how it was filled.

    Attributes:
        X: the data, with estimates in its holes.
        settings: the chosen blend, or nested lists of them for a batch. It prints as one line, and
            its `weights` map each model's description to its share. Its `feature_axis` is the axis
            whose slices are in different units, or None.
        validation_error: ‖estimate − value‖ / ‖value‖ over the hidden values, in the batch's shape.
            With a `feature_axis`, the error of the worst feature in its own standard deviations.
            NaN if there was nothing to fill or nothing could be hidden.
    """

    X: Tensor
    settings: Settings | list[Any]
    validation_error: Tensor
    # Of each item; and what turns their widths into the units of X, which labels may change.
    _evidence: tuple[Evidence, ...] | None = field(default=None, kw_only=True)
    _unit: Tensor | None = field(default=None, kw_only=True)
    _DIFFERENCES: ClassVar[tuple[str, ...]] = ("_unit",)

    @precision.without_autocast
    def interval(self, level: float = 0.9) -> tuple[Tensor, Tensor]:
        """A lower and an upper tensor that hold about `level` of the missing values between them.

        Both equal the value where it is observed, and they are further apart at harder holes. The
        first call fills the data again, up to six times, with other values hidden; later calls are
        quick at any level. The share holds on average over holes that are like the observed values.
        With too few of those to vouch for `level`, the bounds are infinite, with a warning.

        Args:
            level: the share to cover, between 0 and 1.

        Examples:
            >>> truth = torch.linspace(0, 9, 600).sin().view(20, 30, 1) + torch.randn(20, 30, 1)
            >>> mask = torch.rand(20, 30, 1) < 0.7
            >>> low, high = ts.impute(truth, mask).interval(0.9)
            >>> bool(((low <= truth) & (truth <= high))[~mask].float().mean() > 0.75)
            True
        """
        level = check_positive(level, "level")
        if level >= 1:
            raise ValueError(f"level must be a share below 1, such as 0.9, got {level:g}")
        if self.X.is_complex():
            raise TypeError("complex values have no order; impute torch.view_as_real(Y) instead")
        if self._evidence is None or self._unit is None:
            raise ValueError("this result holds no record to calibrate on; call impute again")
        if not self._evidence:
            return self.X.clone(), self.X.clone()
        with torch.no_grad():
            items = [item.widths(level) for item in self._evidence]
        pairs = zip(items, self._evidence, strict=True)
        if count := sum(int((widths.isinf() & item.holes).sum()) for widths, item in pairs):
            warn(
                f"too few values are observed to vouch for a level of {level:g} at {count} of the "
                "holes, so their bounds are infinite"
            )
        widths = self._unit * torch.stack(items).view(self.X.shape)
        return (self.X - widths).to(self.X.dtype), (self.X + widths).to(self.X.dtype)

    def __repr__(self) -> str:
        errors = self.validation_error[~self.validation_error.isnan()].tolist() or [torch.nan]
        span = "..".join(dict.fromkeys(f"{end(errors):.3g}" for end in (min, max)))
        return f"ImputationResult(X={tuple(self.X.shape)}, validation_error={span})"


@precision.without_autocast
@labelled
def impute(
    Y: TensorLike,
    mask: TensorLike | None = None,
    *,
    tol: float = 1e-3,
    max_iter: int = MAX_ITER_DEFAULT,
    time_limit: float | None = None,
    warm_start: ImputationResult | TensorLike | None = None,
    progress: bool | None = None,
    batch_dims: int | Dims = None,
    dims: Dims = None,
    leave_unobserved: Unobserved = False,
) -> ImputationResult:
    """Fill the holes of `Y`, choosing the model from the data.

    A tenth of the observed values are hidden in the pattern of the real holes. Candidate models
    predict them, and the best blend is finished with all observed values. Features in different
    units are found along any one axis, and each is filled on its own scale. The same input gives
    the same answer. Unlike `complete`, it has no certificate and carries no gradients.

    Args:
        Y: `(..., n1, n2, n3)`. Without a mask, NaN means missing. Each item of a batch gets its
            own blend. It may be a pandas table or an xarray array, which the result's
            `to_pandas` and `to_xarray` give back.
        mask: true where a value is observed, as for `complete`.
        tol: the relative accuracy beyond which no fit goes on. Most stop sooner, once their error
            on the hidden values settles.
        max_iter: the most iterations for any one fit.
        time_limit: seconds, after which the best blend so far is returned.
        warm_start: an earlier result, whose models are then the only ones tried, or a guess of `X`.
        progress: whether to show a bar; by default on long runs in a terminal or a notebook.
        batch_dims: how many leading axes are a batch, or their names. The rest is one tensor, of
            any order. By default, all but the last three; and none if `Y` has labels.
        dims: for labelled data, the dimensions, index levels or key columns to put last, in order.
        leave_unobserved: whether cells that are never observed, such as land in a cube of sea
            temperatures, stay NaN. A cell runs along time if `Y` has labels, and otherwise along
            the last axis. Pass an axis instead of True to choose another.

    Examples:
        >>> truth = ts.datasets.generated_scene(16, 16, 6)
        >>> mask = torch.rand(16, 16, 6) < 0.5
        >>> chosen, plain = ts.impute(truth, mask), ts.complete(truth, mask)
        >>> bool((chosen.X - truth).norm() < (plain.X - truth).norm())
        True
    """
    options = Options.starting_now(tol, max_iter, time_limit)
    with torch.no_grad():
        data, observed, batch, shape = _read(Y, mask, batch_dims)
        holes, X = ~observed, data.clone()
        if isinstance(leave_unobserved, Tensor):
            holes &= ~leave_unobserved.expand(shape).reshape(data.shape)
        guess, earlier = _read_warm_start(warm_start, data, batch, shape)
        settings, errors = np.empty(batch, dtype=object), np.empty(batch)
        wide, is_cut_short, unreached = precision.widest(X.dtype, X.device), False, []
        evidence = []
        with Progress("impute", batch.numel(), progress) as bar:
            for item in np.ndindex(*batch):
                request = Request(
                    Y=data[item].to(wide),
                    observed=observed[item],
                    holes=holes[item],
                    guess=None if guess is None else guess[item].to(wide),
                    models=earlier[item]._models if earlier[item] else (),
                    options=options,
                    advance=bar.advance,
                )
                seconds = max(options.deadline - time.monotonic(), 0)
                outcome = fill(request)
                X[item] = torch.where(observed[item], data[item], narrowed(outcome.X, X.dtype))
                settings[item], errors[item] = outcome.settings, outcome.validation_error
                is_cut_short |= outcome.is_cut_short
                unreached += [(item, axis) for axis in sorted(outcome.unreached)]
                evidence.append(Evidence.of(request, outcome, X[item], seconds))
    if unreached:
        item, axis = unreached[0]
        warn(
            f"Y{list(item) or ''} has slices along axis {axis} with no observed value, and impute "
            "found no model that predicts them. They hold a guess at the level of the others."
        )
    if is_cut_short:
        warn(
            "impute ran out of iterations or time, and returns its best blend so far. "
            "Raise max_iter or time_limit.",
            ConvergenceWarning,
        )
    real = precision.real_of(precision.at_least_single(X.dtype))
    return ImputationResult(
        X.view(shape),
        settings.tolist(),
        torch.tensor(errors, dtype=real, device=X.device),
        _evidence=tuple(evidence),
        _unit=X.new_ones((), dtype=real),
    )


def _read(Y: Any, mask: Any, batch_dims: Any) -> tuple[Tensor, Tensor, torch.Size, torch.Size]:
    """The data and its mask with at least three axes to an item, the batch's shape, and Y's."""
    order = np.ndim(Y) if not isinstance(Y, Tensor) else Y.ndim
    if batch_dims is not None:
        if isinstance(batch_dims, bool) or not isinstance(batch_dims, Integral):
            raise TypeError(f"batch_dims must be an integer for a plain array, got {batch_dims!r}")
        if not 0 <= int(batch_dims) < order:
            raise ValueError(
                f"batch_dims must be from 0 to {order - 1} for this Y, got {batch_dims}"
            )
    own = 3 if batch_dims is None else order - int(batch_dims)
    padding = (..., *[None] * (3 - own))
    if own < 3:
        Y = (Y if isinstance(Y, np.ndarray) else as_array(Y, "Y"))[padding]
        if mask is not None:  # it broadcasts against Y as given, and is never one of tubes
            mask = as_array(mask, "mask")[padding][None, None]
            mask = mask.view(mask.shape[min(2, mask.ndim - 3) :])
    data, observed = with_holes(Y, mask, max(own - 2, 1))
    check_finite(data, "Y, where it is observed,")
    observed, batch = observed.expand(data.shape), data.shape[: -max(own, 3)]
    check_any_observed(observed.flatten(len(batch) + 2))
    return data.contiguous(), observed, batch, data.shape[: len(batch) + own]


def _read_warm_start(
    warm_start: Any, Y: Tensor, batch: torch.Size, shape: torch.Size
) -> tuple[Tensor | None, Any]:
    """A guess of X, and an array of each item's earlier settings or None."""
    earlier = np.full(batch, None, dtype=object)
    if warm_start is None:
        return None, earlier
    is_result = isinstance(warm_start, ImputationResult)
    guess = as_floating(getattr(warm_start, "X", warm_start), "warm_start", Y.device)
    if guess.shape != shape:
        raise ValueError(f"warm_start has shape {tuple(guess.shape)}, but Y has {tuple(shape)}")
    guess = (guess.nan_to_num() if is_result else guess).reshape(Y.shape)
    check_finite(guess, "warm_start")
    if is_result and earlier.size:
        if np.shape(np.array(warm_start.settings, dtype=object)) != batch:
            raise ValueError("warm_start is a result for other batch_dims; pass its X instead")
        earlier[...] = warm_start.settings
    return guess if Y.is_complex() else guess.real, earlier
