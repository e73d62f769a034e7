"""What the report and the picture say of a table: how it was read, folded and filled."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from torchstarm._warnings import withholding
from torchstarm.cli._report import Report
from torchstarm.io._tables.files import TableFile

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_HIDDEN_SHARE, _ROUGH_TOL = 0.1, 1e-2
_MOST_NAMED, _MOST_DRAWN, _MOST_ROWS_DRAWN = 6, 6, 500


def observed_share(result: Any) -> float:
    return float(1 - np.isnan(result._labels.rows).mean())


def of_table(source: TableFile, result: Any) -> Report:
    table = result._labels
    names = list(table.frame.columns)
    used = {*table.features, *(key.column for key in table.keys)}
    keys = [key.values.name for key in table.keys if key.values.name is not None]
    roles = {
        "numbers in": [names[n] for n in table.features],
        "keyed by": keys,
        "passed through": [name for n, name in enumerate(names) if n not in used],
    }
    sizes = zip(table.axes, table.values.shape, strict=True)
    return {
        "read": ", ".join([f"{len(table.frame)} rows", *source.notes]),
        "columns": "; ".join(f"{role} {_listed(some)}" for role, some in roles.items() if some),
        "arranged": " x ".join(f"{name} ({size})" for name, size in sizes),
        "shape": torch.Size(table.values.shape),
        "observed": observed_share(result),
    }


def of_impute(result: Any) -> Report:
    error, table = float(result.validation_error), result._labels
    if result.settings.feature_axis is not None:
        return _in_words(error, " in the worst feature")
    if not table.has_features:  # it was not centred, and the error is relative to its size
        error *= math.sqrt(np.nanmean(table.rows**2) / (np.nanvar(table.rows) or math.inf))
    return _in_words(error)


def of_trial(result: Any, solve: Callable[..., Any]) -> Report:
    """Hide copies of some gaps, further down their columns, and `solve` again."""
    table = result._labels
    holes = np.isnan(table.rows)
    if not holes.any():
        return {}
    gaps = np.cumsum(np.diff(holes, prepend=False) & holes).reshape(holes.shape)
    is_copied = np.random.default_rng(0).random(gaps.max() + 1) < _HIDDEN_SHARE / holes.mean()
    hidden = np.roll(holes & is_copied[gaps], holes.shape[1] // 3 + 1, axis=1) & ~holes
    hidden &= ~(hidden | holes).all(1, keepdims=True)
    mask = np.ones(table.frame.shape, dtype=bool)
    mask[:, table.features] = ~hidden.T
    with withholding(UserWarning):
        filled = _numbers(result, solve(table.frame, mask, tol=_ROUGH_TOL).to_pandas())
    spreads = np.nanstd(table.rows, axis=1, keepdims=True)
    misses = ((filled - table.rows) / np.where(spreads > 0, spreads, 1))[hidden & ~np.isnan(filled)]
    return _in_words(math.sqrt(np.mean(misses**2))) if misses.size else {}


def picture(result: Any, answer: Any, *bounds: Any) -> "Figure":
    """The columns with most holes, over the stretch of rows with most."""
    from matplotlib.figure import Figure

    table = result._labels
    holes, width = np.isnan(table.rows), min(_MOST_ROWS_DRAWN, len(table.frame))
    start = int(np.convolve(holes.sum(0), np.ones(width), "valid").argmax())
    shown = np.arange(start, start + width)
    drawn = np.sort(np.argsort(-holes.sum(1), kind="stable")[:_MOST_DRAWN])
    is_series = len(table.keys) == 1 and table.keys[0].is_time
    places = table.keys[0].values[shown] if is_series else shown + 1
    places, shown = places[places.argsort()], shown[places.argsort()]
    estimates, *ends = (_numbers(result, each)[:, shown] for each in (answer, *bounds))

    figure = Figure(figsize=(10, 1 + 1.5 * len(drawn)), layout="constrained")
    axes = figure.subplots(len(drawn), sharex=True, squeeze=False)[:, 0]
    for ax, n in zip(axes, drawn, strict=True):
        if ends:
            ax.fill_between(places, ends[0][n], ends[1][n], color="C1", alpha=0.3, label="interval")
        ax.plot(places, estimates[n], color="C1", linewidth=1, label="estimate")
        ax.plot(places, table.rows[n, shown], ".-", markersize=2, linewidth=1, label="observed")
        ax.set_ylabel(str(table.frame.columns[table.features[n]]), parse_math=False)
    axes[0].legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3, frameon=False)
    axes[-1].set_xlabel("" if is_series else "row")
    return figure


def _numbers(result: Any, frame: Any) -> np.ndarray:
    return frame.iloc[:, result._labels.features].to_numpy(float, na_value=np.nan).T


def _in_words(error: float, where: str = "") -> Report:
    words = f"about {error:.2g} standard deviations{where} (root mean square on hidden values)"
    return {"expected_error": words} if math.isfinite(error) else {}


def _listed(names: list[Any]) -> str:
    more = f" and {len(names) - _MOST_NAMED} more" * (len(names) > _MOST_NAMED)
    return ", ".join(map(str, names[:_MOST_NAMED])) + more
