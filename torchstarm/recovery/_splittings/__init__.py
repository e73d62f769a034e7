"""Douglas–Rachford splittings of min Σₖ weightₖ·‖(KX)ₖ‖_* + f(X).

The state Z is a stack of slices. Its `prox` S shrinks their singular values, which leaves
(Z − S)/τ as a subgradient of the norm. Z then moves along `step`, which is zero at a solution.
"""

from collections.abc import Callable
from functools import partial

from torch import Tensor

from torchstarm.kernels import decompositions, precision
from torchstarm.recovery._models import Exact, Model, Outliers
from torchstarm.recovery._splittings import metric
from torchstarm.recovery._splittings._fits import tube_fit
from torchstarm.recovery._splittings._fits.fit import ScalarFit
from torchstarm.recovery._splittings.graph import GraphSplitting
from torchstarm.recovery._splittings.isometric import Splitting
from torchstarm.recovery._splittings.oblique import ObliqueSplitting
from torchstarm.transforms._basis import Basis

# The most that the per-tube matrices of a fit may take.
_OBLIQUE_BYTES = 2**29
# Up to this condition number, a metric on tubes costs more per step than it saves in steps. For
# outliers it takes a factorisation per tube and step, so the number grows with their length.
_MILD, _MILD_PER_SLICE = 10, 1


def choose_splitting(model: Model, isometric: bool, Y: Tensor) -> Callable[..., Splitting]:
    """Choose for all of `Y` at once, so that the states of its parts can be joined."""
    if isometric:
        return partial(_for_isometry, model.smooth) if model.smooth else Splitting
    needed = Y.numel() * Y.shape[-1] * precision.widest(Y.dtype, Y.device).itemsize
    return partial(_preconditioned, model, needed <= _OBLIQUE_BYTES)


def _for_isometry(axes: tuple[int, ...], term: Exact, basis: Basis) -> Splitting:
    return GraphSplitting(term, basis, axes, ScalarFit(term, 1), None)


def _preconditioned(model: Model, has_room: bool, term: Exact, basis: Basis) -> Splitting:
    basis, axes = basis.tilted(), model.smooth
    root = metric.root_of(basis)
    # Under a mask of tubes they all share one set of matrices, unless each has many levels to fit.
    has_few_levels = max(axes, default=0) < 2 or metric.count_levels(axes, term.tube_shape) == 1
    has_room = has_room or (term.seen.shape[-1] == 1 and has_few_levels) or model.term is Outliers
    if has_room and model.term.keeps_observed and not axes:
        return ObliqueSplitting(term, basis, tube_fit(term, root, axes))

    values = decompositions.svdvals(root)
    condition, limit = float(values[0] / values[-1]), precision.epsilon(root.dtype) ** -0.5
    if not condition < limit:
        raise ValueError(
            "M is too close to singular for this model: with unit rows, its condition number must "
            f"be well below {limit:.0e}"
        )
    mild = max(_MILD, _MILD_PER_SLICE * len(root) * (model.term is Outliers))
    if condition <= mild or not has_room:
        weight = float(values.log().mean().mul(2).exp())
        return GraphSplitting(term, basis, axes, ScalarFit(term, weight), root)
    if axes:
        fit = tube_fit(term, metric.smooth_root(root, axes, term.tube_shape), axes)
        return GraphSplitting(term, basis, axes, fit, root)
    return ObliqueSplitting(term, basis, tube_fit(term, root, axes))
