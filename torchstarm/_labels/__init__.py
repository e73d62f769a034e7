"""The edge where tables and labelled arrays become tensors, and tensors get their labels back."""

from torchstarm._labels.calls import Dims, Unobserved, labelled
from torchstarm._labels.results import Labelled

__all__ = ["Dims", "Labelled", "Unobserved", "labelled"]
