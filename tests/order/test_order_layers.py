"""The layers under a tuple M, in all that a training script does to them."""

import pickle

import pytest
import torch

import torchstarm as ts
from tests import reference
from tests.order.tuples import SHAPE, name, transforms
from tests.reference import assert_close, random
from tests.training.table import Case, table
from torchstarm.nn import Completion, LearnableTransform, Linear, PSDProjection, UnrolledCompletion


@pytest.mark.parametrize("kinds", [("dft", "dft"), ("invertible", "dct")], ids=name)
def test_a_linear_layer_multiplies_and_keeps_the_variance(kinds):
    (M, matrix), x = transforms(kinds), random(200, 5, *SHAPE)
    layer = Linear(5, 2, M, n3=SHAPE, dtype=torch.float64)
    assert (layer.weight.shape, layer.bias.shape) == ((2, 5, *SHAPE), (2, *SHAPE))
    expected = reference.product(layer.weight.flatten(2), x.flatten(2)[:, :, None], matrix)
    assert_close(layer(x).flatten(2), expected[:, :, 0].real)
    assert 0.8 < layer(x).var() < 1.25
    with pytest.raises(ValueError, match=r"\(\.\.\., 5, 4, 3\)"):
        layer(x.flatten(2))


def test_a_linear_layer_takes_its_lengths_from_the_members_or_asks_for_them():
    assert Linear(2, 2, (ts.transforms.dct(4), torch.eye(3))).n3 == SHAPE
    assert Linear(2, 2, ("dct",), n3=(4,)).n3 == 4
    with pytest.raises(ValueError, match="pass n3="):
        Linear(2, 2, ("dct", torch.eye(3)))
    with pytest.raises(ValueError, match="one length for each of the 2 axes"):
        Linear(2, 2, ("dct", "dct"), n3=12)


@pytest.mark.parametrize(
    "kinds",
    [("dft", "dft"), ("weighted", "dft"), ("unitary", "dct"), ("dft", "invertible")],
    ids=name,
)
def test_an_unrolled_completion_agrees_with_the_kronecker_matrix(kinds):
    (M, matrix), Y = transforms(kinds), random(5, 4, *SHAPE)
    mask = torch.rand(Y.shape) < 0.6
    layer, flat = (UnrolledCompletion(each, 2, dtype=torch.float64) for each in (M, matrix))
    assert_close(layer(Y, mask).flatten(2), flat(Y.flatten(2), mask.flatten(2)), 1e-6)


@pytest.mark.slow
def test_the_reference_backend_agrees():
    pytest.importorskip("cvxpylayers")
    Y, mask, M = random(3, 3, 3, 2), torch.rand(3, 3, 3, 2) < 0.7, ("dft", "dct")
    X = Completion(M, "cvxpylayers", tol=1e-7)(Y, mask)
    assert_close(ts.linalg.nuclear_norm(X, M), ts.complete(Y, mask, M, tol=1e-6).objective, 1e-4)


def test_a_state_is_loaded_only_under_the_same_transforms():
    def build(*M):
        return Linear(2, 2, M, n3=(3,) * len(M))

    saved, x = build("dct", "dft"), torch.randn(2, 3, 3)
    same = build(ts.transforms.dct(3).matrix, ts.transforms.dft(3))
    same.load_state_dict(saved.state_dict())
    assert_close(same(x), saved(x))
    saved.load_state_dict(same.state_dict())
    with pytest.raises(RuntimeError, match="axis 0 of its tubes was saved under 'dct'"):
        build("dft", "dct").load_state_dict(saved.state_dict())
    with pytest.raises(RuntimeError, match="saved under 2 transform"):
        PSDProjection("dct").load_state_dict(PSDProjection(("dct", "dct")).state_dict())


def test_members_are_shared_pickled_and_serve_as_M():
    learned = LearnableTransform("dct", n3=3)
    first = Linear(2, 2, (learned, learned))
    model, x = torch.nn.Sequential(first, Linear(2, 2, first.transform)), torch.randn(2, 3, 3)
    assert len(list(model.parameters())) == 5
    assert tuple(first.transform) == (learned, learned)
    assert torch.equal(pickle.loads(pickle.dumps(model))(x), model(x))
    y = ts.product(first.weight, x[:, None], first.transform)
    assert_close(y[:, 0], first(x))


def test_a_transform_is_learned_for_each_axis():
    samples = (
        torch.randn(12, 4, 4, 1, 1) * torch.tensor([1.0, -2, 3])[:, None] * torch.tensor([2, 1])
    )

    def outside_the_first_slice(batch, M):
        spectrum = M[1](M[0](batch.mT).mT)
        return spectrum.flatten(3)[..., 1:].norm() / batch.norm()

    M = ts.learn_transform(
        samples, initial=("dct", "haar"), loss=outside_the_first_slice, max_iter=100
    )
    assert outside_the_first_slice(samples, M) < 0.05 < M[1].history.validation[0]
    again = ts.learn_transform(samples, warm_start=M, max_iter=1, backend="unrolled", masks="tubes")
    assert [member.n3 for member in again] == [3, 2]
    principal = ts.learn_transform(
        samples, initial=("data", "data"), max_iter=0, observed=0.8, tol=0.1
    )
    assert outside_the_first_slice(samples, principal) < 1e-5


def learned():
    return LearnableTransform("dft", "row_orthogonal", n3=4), "dft"


def mixed():
    return reference.transform("orthogonal", 4)[1], LearnableTransform("dct", n3=3)


def masked():
    mask = (torch.arange(3)[:, None, None, None] + torch.arange(36).reshape(3, *SHAPE)) % 4 > 0
    return [torch.randn(2, 3, 3, *SHAPE), mask]


TRACED = ("compiles_once", "exports")
test_training = table(
    {
        "linear": Case(
            lambda: Linear(3, 2, learned(), n3=SHAPE),
            lambda: [torch.randn(2, 3, *SHAPE)],
            quick=("maps", "is_built_on_meta", "is_saved_as_safetensors"),
        ),
        "completion": Case(lambda: Completion(mixed(), tol=1e-5), masked, 5e-3),
        "unrolled": Case(lambda: UnrolledCompletion(learned(), 1), masked, without=TRACED),
        "projection": Case(
            lambda: PSDProjection(mixed()), lambda: [torch.randn(2, 3, 3, *SHAPE)], without=TRACED
        ),
    }
)
