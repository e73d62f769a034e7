import pytest
import torch
from torch import nn

import torchstarm as ts
from tests.reference import assert_close
from tests.training.table import N3, TRANSFORMS, Case, calling, table
from torchstarm.sdp._lowering.tensors import lower_tensors, read


def data():
    """C, and an inequality that binds or not by chance."""
    return [torch.randn(2, 3, 3, N3), torch.randn(1, 3, 3, N3), 0.1 * torch.randn(2, 1)]


def trace(C, M):
    return ts.eye(3, N3, M, dtype=C.dtype, device=C.device)[None], C.new_ones(1)


def solved(C, G, h, M):
    result = ts.sdp.solve(C, *trace(C, M), M, G=G, h=h, polish=True)
    return result.X, result.y, result.S, result.value.to(result.y.dtype)


def solved_in_blocks(C, G, h, _):
    identity = torch.eye(3, dtype=C.dtype, device=C.device)[None]
    blocks = [C[..., 0], h], [identity, C.new_ones(1, 1)]
    result = ts.sdp.solve_blocks(ts.sdp.BlockProblem([3, -1], *blocks, C.new_ones(1)), polish=True)
    return *result.X, result.value.to(C.dtype)


class WithTrace(nn.Module):
    def __init__(self, transform):
        super().__init__()
        self.layer = ts.nn.SDP(TRANSFORMS[transform]())

    def forward(self, C, G, h):
        return self.layer(C, *trace(C, self.layer.transform), G, h)


QUICK = ("compiles_once", "has_per_sample_gradients", "is_recomputed_once")
CASES = {
    f"sdp.solve[{kind}]": Case(calling(solved, kind), data, 2e-3)
    for kind in ("name", "dft", "unitary", "learned")
} | {
    "solve_blocks": Case(calling(solved_in_blocks, "name"), data, 2e-3),
    "SDP[matrix]": Case(lambda: WithTrace("matrix"), data, 2e-3),
    "SDP[learned dft]": Case(lambda: WithTrace("learned dft"), data, 2e-3, quick=QUICK),
}
test_training = table(CASES)


@pytest.mark.slow
def test_the_operator_passes_opcheck():
    C, G, h = (T.double().requires_grad_() for T in data())
    program = lower_tensors(read(C, *trace(C, "dct"), G, h), "dct", "max", None, 1e-6).program
    tensors = [T.detach().requires_grad_() for T in program[:3]]
    keywords = 1e-6, None, None, False, "auto", "auto", None, True, False, True
    arguments = *tensors, *program[3:], None, None, None, *keywords
    torch.library.opcheck(torch.ops.torchstarm.solve_sdp.default, arguments)


def test_a_compiled_layer_still_refuses_and_warns():
    layer = torch.compile(ts.nn.SDP("dct"), backend="eager", fullgraph=True)
    C = data()[0]
    A, b = trace(C, "dct")
    with pytest.warns(ts.ConvergenceWarning, match="2 of 2 problems are infeasible"):
        layer(C, A, -b)
    with pytest.raises(ValueError, match="finite"):
        layer(C * torch.nan, A, b)


def test_the_layer_keeps_its_last_result_and_starts_from_it():
    layer, C = ts.nn.SDP("dct"), data()[0].double().requires_grad_()
    cold = layer(C, *trace(C, "dct"))
    first = layer.result
    assert first.status == ["optimal", "optimal"]
    assert not first.X.requires_grad

    moved = C + 1e-3 * torch.randn_like(C)
    warm = layer(moved, *trace(C, "dct"), warm_start=first)
    assert (3 * layer.result.iterations <= first.iterations).all()
    assert_close(warm, layer(moved, *trace(C, "dct")), 1e-5)
    assert (warm - cold).norm() > 1e-4


@pytest.mark.slow
def test_a_compiled_layer_follows_its_own_symmetry_and_transform():
    permutations = ts.symmetry.Representation([[*range(1, N3), 0], [1, 0, *range(2, N3)]])
    none = ts.symmetry.Representation([torch.eye(N3)])
    M, C = ts.transforms.dct(N3).matrix, data()[0]
    for matrix, symmetry in [(M, permutations), (M.flip(0), permutations), (M, none)]:
        layer = ts.nn.SDP(matrix, symmetry=symmetry)
        compiled = torch.compile(layer, backend="eager", fullgraph=True)
        assert_close(compiled(C, *trace(C, matrix)), layer(C, *trace(C, matrix)), 1e-5)
