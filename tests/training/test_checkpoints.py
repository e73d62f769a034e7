"""A `state_dict` tells its transform, whatever a script does to it on the way."""

import numpy as np
import pytest
import torch
from safetensors.torch import load, load_model, save, save_file, save_model
from torch import nn

import torchstarm as ts
from tests import reference
from tests.reference import assert_close
from torchstarm.nn import SDP, Completion, LearnableTransform, Linear, PSDProjection

X = reference.random(5, 3, 4).float()


class Own(ts.transforms.Transform):
    """A user's transform, of which a state_dict holds nothing."""

    def __init__(self, kind):
        super().__init__(4)
        self.matrix = torch.as_tensor(reference.transform(kind, 4)[1])


def linear(M):
    return Linear(3, 2, M, n3=4)


def forms(name):
    return [name, getattr(ts.transforms, name)(4), reference.transform(name, 4)[1], Own(name)]


def cast(dtype):
    return lambda state: {k: v.to(dtype) if v.is_floating_point() else v for k, v in state.items()}


JOURNEYS = {
    "direct": lambda state: state,
    "safetensors": lambda state: load(save(state)),
    "bfloat16": cast(torch.bfloat16),
    "float16": cast(torch.float16),
    "mean": lambda state: {key: torch.stack([value] * 7).mean(0) for key, value in state.items()},
}


@pytest.mark.parametrize("journey", JOURNEYS.values(), ids=JOURNEYS)
@pytest.mark.parametrize("name", ["dct", "dft"])
def test_one_transform_loads_in_every_form(name, journey):
    for saved in map(linear, forms(name)):
        for layer in map(linear, forms(name)):
            layer.load_state_dict(journey(saved.state_dict()))
            torch.testing.assert_close(layer(X), saved(X), rtol=0, atol=0.03)


@pytest.mark.parametrize("journey", JOURNEYS.values(), ids=JOURNEYS)
def test_another_transform_is_refused_with_both_named(journey):
    for first, M in zip(["'dct'", "'dct'", "a matrix", "a Own"], forms("dct"), strict=True):
        state = journey(linear(M).state_dict())
        for second, N in zip(["'haar'", "'haar'", "matrix", "Own"], forms("haar"), strict=True):
            if first != "a matrix" or second != "matrix":
                with pytest.raises(RuntimeError, match=f"saved under {first}, but .*{second}"):
                    linear(N).load_state_dict(state)


@pytest.mark.parametrize("kind", [PSDProjection, Completion, SDP])
def test_layers_without_weights_refuse_too(kind):
    state = nn.Sequential(kind("dct")).state_dict()
    nn.Sequential(kind(ts.transforms.dct(4))).load_state_dict(state)
    with pytest.raises(RuntimeError, match=r"'dct', but .* 'dft'"):
        nn.Sequential(kind("dft")).load_state_dict(state)


def test_without_strict_the_weights_load_and_the_layer_keeps_its_transform():
    saved, layer = linear("dct"), linear("haar")
    report = layer.load_state_dict(saved.state_dict(), strict=False)
    assert "'dct'" in report.unexpected_keys[0]
    assert torch.equal(layer.weight, saved.weight)
    linear("haar").load_state_dict(layer.state_dict())


def test_a_state_without_a_mark_loads():
    saved, layer = linear("dct"), linear("dct")
    layer.load_state_dict(dict(saved.named_parameters()))
    assert torch.equal(layer(X), saved(X))


def test_a_saved_matrix_replaces_the_layers_even_for_a_reset_or_a_trace():
    saved, layer = (linear(reference.transform(k, 4)[1]) for k in ("fourier_matrix", "unitary"))
    layer.load_state_dict(saved.state_dict())
    layer.transform.reset_parameters()
    assert torch.equal(layer(X), saved(X))
    assert layer.to("meta")(X.to("meta")).dtype == torch.float32


def test_a_file_may_name_a_shared_transform_once(tmp_path):
    def network():
        M = LearnableTransform("dct", n3=4)
        return nn.Sequential(Linear(3, 3, M), Linear(3, 2, M))

    saved, path = network(), tmp_path / "model"
    nn.init.normal_(saved[0].transform.mixing)
    state = saved.state_dict()
    save_model(saved, path)
    for dropped in (None, "0.transform", "1.transform"):
        if dropped:
            save_file({key: state[key] for key in state if not key.startswith(dropped)}, path)
        load_model(model := network(), path)
        assert torch.equal(model(X), saved(X))
    with pytest.raises(RuntimeError, match=r"Missing key.*mixing"):
        model.load_state_dict({key: state[key] for key in state if "mixing" not in key})


@pytest.mark.parametrize("M", ["orthogonal", "fourier_matrix"])
def test_a_reset_mends_whatever_to_empty_left(M):
    matrix = reference.transform(M, 4)[1]
    model = nn.Sequential(Linear(3, 3, matrix), Linear(3, 2, LearnableTransform(matrix)))
    for tensor in (*model.requires_grad_(False).parameters(), *model.buffers()):
        tensor.fill_(torch.nan if tensor.is_floating_point() or tensor.is_complex() else -1)
    for module in list(model.modules())[1:]:
        module.reset_parameters()
    assert 0.3 < model(torch.randn(100, 3, 4)).std() < 3
    for layer in model:
        np.testing.assert_array_equal(reference.numpy(layer.transform.matrix), matrix)


def test_device_and_dtype_reach_a_layers_own_matrix_and_a_learnable_one():
    matrix = reference.transform("unitary", 4)[1]
    learned = LearnableTransform(matrix, device="meta", dtype=torch.float32)
    fixed = PSDProjection(matrix, device="meta", dtype=torch.float32).transform
    assert learned.mixing.dtype == torch.float32
    for M in (learned, fixed):
        assert (M.matrix.device.type, M.matrix.dtype) == ("meta", torch.complex64)
        assert_close(M.to_empty(device="cpu").matrix, matrix, 1e-6)
    assert all(t.is_meta for t in Linear(3, 2, matrix, device="meta").state_dict().values())


def test_a_matrix_made_on_meta_comes_from_the_checkpoint():
    saved = linear(ts.transforms.random_orthogonal(4))
    with torch.device("meta"):
        layer = linear(torch.eye(4))
        with pytest.raises(ValueError, match="has no values"):
            LearnableTransform(torch.eye(4))
    layer.to_empty(device="cpu").load_state_dict(saved.state_dict())
    assert_close(layer(X), saved(X), 1e-5)


@pytest.mark.parametrize("journey", ["direct", "bfloat16"])
@pytest.mark.parametrize(
    "build",
    [
        lambda: linear(reference.transform("fourier_matrix", 4)[1]),
        lambda: linear(LearnableTransform("dft", n3=4)),
        lambda: Linear(3, 2, "dct", symmetry=ts.symmetry.cyclic(4)),
    ],
)
def test_a_checkpoint_can_be_assigned_to_a_model_on_meta(build, journey):
    saved, layer = build(), build().to("meta")
    layer.load_state_dict(JOURNEYS[journey](saved.state_dict()), assign=True)
    torch.testing.assert_close(layer(X), saved(X), rtol=0, atol=0.03)


def test_a_matrix_under_a_parametrisation_of_torch_is_saved_and_loaded():
    def build():
        M = ts.transforms.from_matrix(nn.Parameter(ts.transforms.random_orthogonal(4).matrix))
        return linear(nn.utils.parametrizations.orthogonal(M, "matrix")).float()

    saved, layer = build(), build()
    layer.load_state_dict(saved.state_dict())
    assert torch.equal(layer(X), saved(X))
