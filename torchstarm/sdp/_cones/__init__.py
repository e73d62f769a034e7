"""The cones that a program's vector is made of."""

from torchstarm.sdp._cones.cone import Cone
from torchstarm.sdp._cones.large_psd import LargePSD
from torchstarm.sdp._cones.nonnegative import Nonnegative
from torchstarm.sdp._cones.psd import PSD

# The first that holds a block gets it.
_CONES = (Nonnegative, LargePSD, PSD)


def cone_of(count: int, order: int, is_complex: bool = False) -> Cone:
    return next(kind for kind in _CONES if kind.holds(order, is_complex))(count, order, is_complex)
