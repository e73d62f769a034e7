"""Douglas–Rachford splittings of min Σₖ weightₖ·‖(KX)ₖ‖_* + f(X).

The state Z is a stack of slices. Its `prox` S shrinks their singular values, which leaves
(Z − S)/τ as a subgradient of the norm. Z then moves along `step`, which is zero at a solution.
"""

from collections.abc import Callable
from functools import partial

from torch import Tensor

from torchstarm.kernels import precision
from torchstarm.recovery._models import Model
from torchstarm.recovery._splittings.graph import GraphSplitting
from torchstarm.recovery._splittings.isometric import Splitting
from torchstarm.recovery._splittings.oblique import ObliqueSplitting

# The most that the per-tube matrices of the oblique splitting may take.
_OBLIQUE_BYTES = 2**29


def choose_splitting(model: Model, isometric: bool, Y: Tensor) -> Callable[..., Splitting]:
    """Choose for all of `Y` at once, so that the states of its parts can be joined."""
    if isometric and not model.smooth:
        return Splitting
    needed = Y.numel() * Y.shape[-1] * precision.widest(Y.dtype, Y.device).itemsize
    if model.term.keeps_observed and not model.smooth and needed <= _OBLIQUE_BYTES:
        return ObliqueSplitting
    return partial(GraphSplitting, axes=model.smooth, isometric=isometric)
