"""Finite groups acting on tubes, their adapted transforms, and finding symmetry in matrices."""

from torchstarm.symmetry._adapted import AdaptedTransform, Irreducible, adapted_transform
from torchstarm.symmetry._discovery import Block, Structure, discover
from torchstarm.symmetry._equivariance import (
    equivariant_tubes,
    is_equivariant,
    project_equivariant,
)
from torchstarm.symmetry._groups import (
    cyclic,
    dihedral,
    direct_sum,
    regular,
    symmetric,
    tensor_product,
)
from torchstarm.symmetry._representation import Representation

__all__ = [
    "AdaptedTransform",
    "Block",
    "Irreducible",
    "Representation",
    "Structure",
    "adapted_transform",
    "cyclic",
    "dihedral",
    "direct_sum",
    "discover",
    "equivariant_tubes",
    "is_equivariant",
    "project_equivariant",
    "regular",
    "symmetric",
    "tensor_product",
]
