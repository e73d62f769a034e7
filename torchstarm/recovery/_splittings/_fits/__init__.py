"""The prox of each data term in a metric on tubes, which takes M's conditioning out of a splitting.

Choosing the metric of Douglas–Rachford splitting is its form of preconditioning: see Giselsson and
Boyd, IEEE Transactions on Automatic Control 62 (2017).
"""

from torch import Tensor

from torchstarm.recovery._models import Exact, Noisy, Outliers
from torchstarm.recovery._models.tangent import Tangent
from torchstarm.recovery._splittings._fits.exact import ExactFit
from torchstarm.recovery._splittings._fits.fit import TubeFit
from torchstarm.recovery._splittings._fits.noisy import NoisyFit
from torchstarm.recovery._splittings._fits.outliers import OutliersFit

_FITS: dict[type[Exact], type[TubeFit]] = {Exact: ExactFit, Noisy: NoisyFit, Outliers: OutliersFit}


def tube_fit(term: Exact, root: Tensor, axes: tuple[int, ...]) -> TubeFit:
    """The fit of `term` in the metric whose length of a tube x is ‖root·x‖."""
    if isinstance(term, Tangent):
        curved, X, tau = term.at
        return tube_fit(curved, root, axes).linearised(X, tau)
    return _FITS[type(term)](term, root, axes)
