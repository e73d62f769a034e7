"""⋆M layers for PyTorch models, and transforms that can be learned."""

from torchstarm.nn._layers import Linear, PSDProjection
from torchstarm.nn._learn import learn_transform
from torchstarm.nn._learnable import LearnableTransform
from torchstarm.nn._learning_curve import LearningCurve
from torchstarm.nn._solvers import SDP, Completion
from torchstarm.nn._unrolled import UnrolledCompletion

__all__ = [
    "SDP",
    "Completion",
    "LearnableTransform",
    "LearningCurve",
    "Linear",
    "PSDProjection",
    "UnrolledCompletion",
    "learn_transform",
]
