"""A `state_dict` that one release saved gives the same outputs in every later one.

The saved files are never written again. For new layers or a new format, add cases and a file:
`python -m tests.nn.test_saved_layers tests/nn/fixtures/layers_v3.pt`.
"""

import sys
from pathlib import Path

import pytest
import torch

import torchstarm as ts
from tests import reference
from tests.reference import assert_close, random
from torchstarm.nn import SDP, Completion, LearnableTransform, Linear, PSDProjection

FIXTURES = Path(__file__).parent / "fixtures"
KINDS = ("orthogonal", "row_orthogonal", "invertible")


def learnable(name="dct", kind="row_orthogonal"):
    return LearnableTransform(reference.transform(name, 3)[1], kind)


def equivariant():
    rep = ts.symmetry.symmetric(3)
    return Linear(3, 2, ts.symmetry.adapted_transform(rep), symmetry=rep)


MODULES = {
    **{
        f"{kind} from {name}": lambda name=name, kind=kind: learnable(name, kind)
        for name in ("dct", "dft", "unitary")
        for kind in KINDS
    },
    "Linear, named M": lambda: Linear(3, 2, "haar", n3=3),
    "Linear, matrix M": lambda: Linear(3, 2, reference.transform("invertible", 3)[1], bias=False),
    "Linear, learned M": lambda: Linear(3, 2, learnable()),
    "Linear, equivariant": equivariant,
    "PSDProjection": lambda: PSDProjection(learnable()),
    "Completion": lambda: Completion(learnable(), tol=1e-9),
    "SDP": lambda: SDP(learnable(), method="admm", tol=1e-10),
}
# Format 2 marks each layer's transform, and holds complex matrices as pairs of real numbers.
SINCE_FORMAT_2 = {
    "Linear, complex M": lambda: Linear(3, 2, reference.transform("fourier_matrix", 3)[1]),
    "PSDProjection, named M": lambda: PSDProjection("dft"),
}
CASES = [(1, name) for name in MODULES] + [(2, name) for name in MODULES | SINCE_FORMAT_2]
MODULES |= SINCE_FORMAT_2


def record(name):
    module, A = MODULES[name]().double(), random(3, 3, 3)
    for seed, parameter in enumerate(module.requires_grad_(False).parameters()):
        parameter += 0.3 * random(*parameter.shape, seed=seed + 1)
    inputs = [A]
    if name == "Completion":
        inputs.append(random(3, 3, 3, seed=3) > -0.4)
    if name == "SDP":
        inputs += [ts.eye(3, 3, module.transform)[None], A.new_ones(1)]
    return {"state": dict(module.state_dict()), "inputs": inputs, "output": module(*inputs)}


def read(version, device="cpu"):
    return torch.load(FIXTURES / f"layers_v{version}.pt", map_location=device, weights_only=True)


def test_the_mark_of_format_2_is_still_understood():
    with pytest.raises(RuntimeError, match="saved under 'haar'"):
        Linear(3, 2, "dct", n3=3).load_state_dict(read(2)["Linear, named M"]["state"])


def test_a_complex_matrix_loads_as_format_1_held_it():
    saved = read(2)["Linear, complex M"]
    state = {key: saved["state"][key] for key in ("weight", "bias")}
    state["transform.matrix"] = torch.view_as_complex(saved["state"]["transform.matrix"])
    module = Linear(3, 2, reference.transform("unitary", 3)[1]).double()
    module.load_state_dict(state)
    assert_close(module(*saved["inputs"]), saved["output"])


@pytest.mark.parametrize(("version", "name"), CASES)
def test_each_format_loads_and_gives_the_recorded_output(version, name, device):
    saved = read(version, device)[name]
    module = MODULES[name]().to(device).double()
    module.load_state_dict(saved["state"])
    assert_close(module(*saved["inputs"]), saved["output"], 1e-5)


if __name__ == "__main__":
    with open(sys.argv[1], "xb") as file:
        torch.save({name: record(name) for name in MODULES}, file)
