"""Douglas–Rachford splittings of min Σₖ weightₖ·‖(KX)ₖ‖_* + f(X).

The state Z is a stack of slices. Its `prox` S shrinks their singular values, which leaves
(Z − S)/τ as a subgradient of the norm. Z then moves along `step`, which is zero at a solution.
"""

from collections.abc import Callable
from functools import partial

from torch import Size, Tensor

from torchstarm.kernels import decompositions, precision, threads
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
# Up to this condition number, a metric on tubes costs more per step than it saves in steps. That
# lasts longer for smooth models, and for outliers, which take a factorisation per tube and step.
_MILD, _MILD_SMOOTH, _MILD_PER_SLICE = 10, 50, 1


def choose_splitting(model: Model, isometric: bool, Y: Tensor) -> Callable[..., Splitting]:
    """What makes the splitting of `Y`, or of a share of its items."""
    if isometric:
        return partial(_for_isometry, model.smooth) if model.smooth else Splitting
    return partial(_preconditioned, model, Y.shape)


def _for_isometry(axes: tuple[int, ...], term: Exact, basis: Basis) -> Splitting:
    return GraphSplitting(term, basis, axes, ScalarFit(term, 1), None)


def _preconditioned(model: Model, whole: Size, term: Exact, basis: Basis) -> Splitting:
    basis = basis.tilted()
    root = metric.root_of(basis)
    values = decompositions.svdvals(root)
    splitting = _in_best_metric(model, _has_room(model, whole, term), term, basis, root, values)
    splitting.condition = float(values[0] / values[-1])
    return splitting


def _in_best_metric(
    model: Model, has_room: bool, term: Exact, basis: Basis, root: Tensor, values: Tensor
) -> Splitting:
    """`values` are the singular values of `root`."""
    axes, condition = model.smooth, float(values[0] / values[-1])
    if has_room and model.term.keeps_observed and not axes:
        return ObliqueSplitting(term, basis, tube_fit(term, root, axes))
    if not condition < (limit := precision.epsilon(root.dtype) ** -0.5):
        raise ValueError(
            "M is too close to singular for this model: with unit rows, its condition number must "
            f"be well below {limit:.0e}"
        )
    mild = max(_MILD, _MILD_PER_SLICE * len(root) * (model.term is Outliers))
    if condition <= (_MILD_SMOOTH if axes else mild) or not has_room:
        weight = float(values.log().mean().mul(2).exp())
        return GraphSplitting(term, basis, axes, ScalarFit(term, weight), root)
    if axes:
        fit = tube_fit(term, metric.smooth_root(root, axes, term.tube_shape), axes)
        return GraphSplitting(term, basis, axes, fit, root)
    return ObliqueSplitting(term, basis, tube_fit(term, root, axes))


def _has_room(model: Model, whole: Size, term: Exact) -> bool:
    """Whether a fit's matrices are small enough, for all the shares that are solved at once."""
    # Under a mask of tubes they all share one set of matrices, unless each has many levels to fit.
    axes, Y = model.smooth, term.Y
    has_few_levels = max(axes, default=0) < 2 or metric.count_levels(axes, term.tube_shape) == 1
    if (term.seen.shape[-1] == 1 and has_few_levels) or model.term is Outliers:
        return True
    items = whole[0] if term.ranks.count > 1 else len(Y) * threads.worker_count(Y.device)
    entries = min(items, whole[0]) * whole[1:].numel() * whole[-1]
    return entries * Y.dtype.itemsize <= _OBLIQUE_BYTES
