"""The layout of every command's picture."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

from torch import Tensor

import torchstarm as ts

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def for_slices(M: Any) -> Any:
    """M, or for axes that were joined to be drawn, the default."""
    return "dct" if isinstance(M, tuple) else M


def overview(
    tensors: Mapping[str, Tensor],
    *charts: Callable[..., object],
    index: int | None = None,
    shared_scale: bool = True,
) -> "Figure":
    """A row of slices, above a row of charts that each draw in the `ax` they are given."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(max(3.7 * len(tensors), 9), 7))
    figure.set_layout_engine("constrained", h_pad=0.1, w_pad=0.08)
    top, bottom = figure.subfigures(2, 1, height_ratios=(4, 3), squeeze=False)[:, 0]
    ts.plot.slices(tensors, index, shared_scale=shared_scale, figure=top)
    for chart, ax in zip(charts, bottom.subplots(1, len(charts), squeeze=False)[0], strict=True):
        chart(ax=ax)
    return figure
