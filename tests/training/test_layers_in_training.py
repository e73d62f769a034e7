"""The layers that need no solver."""

import pytest
import torch
from torch import nn

import torchstarm as ts
from tests import reference
from tests.training.table import N3, TRANSFORMS, Case, compiles_once, table
from torchstarm.nn import LearnableTransform, Linear, PSDProjection

QUICK = (
    "has_per_sample_gradients",
    "survives_casts",
    "is_built_on_meta",
    "is_saved_as_safetensors",
)


def tensor():
    return [torch.randn(3, 3, N3)]


def equivariant(M):
    shifts = ts.symmetry.cyclic(N3)
    return Linear(3, 2, M or ts.symmetry.adapted_transform(shifts).matrix, symmetry=shifts)


def network(M):
    return nn.Sequential(Linear(3, 5, M), nn.Tanh(), Linear(5, 2, M))


def learned(initial, kind):
    return lambda: Linear(3, 2, LearnableTransform(reference.transform(initial, N3)[1], kind))


BUILDS = {
    **{f"Linear, {k}": lambda M=M: Linear(3, 2, M(), n3=N3) for k, M in TRANSFORMS.items()},
    **{f"PSDProjection, {k}": lambda M=M: PSDProjection(M()) for k, M in TRANSFORMS.items()},
    "Linear, learned unitary": learned("unitary", "orthogonal"),
    "Linear, learned invertible": learned("invertible", "invertible"),
    "Linear, learned complex invertible": learned("unitary", "invertible"),
    "Linear, parameter": lambda: Linear(3, 2, nn.Parameter(torch.eye(N3, device="cpu") + 0.1)),
    "Linear, equivariant": lambda: equivariant(None),
    "Linear, equivariant dft": lambda: equivariant("dft"),
    "shared and learned": lambda: network(TRANSFORMS["learned"]()),
    "shared and complex": lambda: network(TRANSFORMS["fourier"]()),
}
CASES = {name: Case(build, tensor, quick=QUICK) for name, build in BUILDS.items()}
test_training = table(CASES)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Linear, dft", "PSDProjection, learned"])
def test_inductor_gives_the_eager_result(name):
    compiles_once(CASES[name], "inductor")
