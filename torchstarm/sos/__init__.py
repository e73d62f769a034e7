"""Sums of squares with a Gram tensor in place of a Gram matrix."""

from torchstarm.sos._api import decompose, lower_bound
from torchstarm.sos._expressions import polynomial
from torchstarm.sos._monomials import monomials
from torchstarm.sos._results import Certificate, Decomposition, LowerBound

__all__ = [
    "Certificate",
    "Decomposition",
    "LowerBound",
    "decompose",
    "lower_bound",
    "monomials",
    "polynomial",
]
