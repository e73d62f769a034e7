import copy
import pickle

import numpy as np
import pytest
import torch

import torchstarm as ts
from tests import reference
from tests.reference import assert_close, random


def network(device="cpu"):
    M = ts.nn.LearnableTransform("dct", "row_orthogonal", n3=4)
    first, last = ts.nn.Linear(3, 5, M, device=device), ts.nn.Linear(5, 2, M, device=device)
    return torch.nn.Sequential(first, torch.nn.Tanh(), last).to(device)


def train(model, x, steps=3):
    optimiser = torch.optim.Adam(model.parameters(), 0.05)
    for _ in range(steps):
        optimiser.zero_grad()
        (model(x) - x[:, :2]).abs().square().mean().backward()
        optimiser.step()
    return model


@pytest.mark.parametrize("kind", reference.KINDS)
def test_linear_is_the_product_and_keeps_variance(kind, device):
    M, matrix = reference.transform(kind, 6)
    layer = ts.nn.Linear(20, 12, M, n3=6, device=device, dtype=torch.float64)
    x = random(4, 50, 20, 6, device=device)
    assert layer(x).abs().square().mean().item() == pytest.approx(1, abs=0.15)
    torch.nn.init.normal_(layer.bias)
    expected = reference.product(layer.weight, x[..., None, :], matrix)[..., 0, :]
    assert_close(layer(x), expected + reference.numpy(layer.bias))
    assert_close(layer(x[0, 0]), layer(x)[0, 0])
    assert layer(x[:0]).shape == (0, 50, 12, 6)


@pytest.mark.parametrize("transform", ["adapted", "dft", "identity"])
@pytest.mark.parametrize("shift_only", [True, False])
def test_linear_stays_equivariant_through_training(transform, shift_only, device):
    shift, swap = np.roll(np.eye(4), 1, 0), np.eye(4)[[1, 0, 2, 3]]
    generators = np.array([shift] if shift_only else [shift, swap])
    rep = ts.symmetry.Representation(generators)
    M = ts.symmetry.adapted_transform(rep) if transform == "adapted" else transform
    layer = ts.nn.Linear(3, 2, M, symmetry=rep, device=device).double()
    x = random(8, 3, 4, device=device)
    layer = pickle.loads(pickle.dumps(train(layer, x)))
    assert layer.weight.shape == (2, 3, 4)
    assert layer.bias.abs().max() > 0.01
    assert layer(x).dtype == torch.float64
    for generator in generators:
        assert_close(layer(ts.mode3(x, generator)), ts.mode3(layer(x), generator))


def test_a_symmetry_without_fixed_tubes_has_zero_bias(device):
    rep = ts.symmetry.Representation(-np.eye(2)[None])
    layer = ts.nn.Linear(3, 2, "dct", symmetry=rep, device=device)
    x = random(8, 3, 2, device=device).float()
    assert_close(train(layer, x)(-x), -layer(x))


@pytest.mark.parametrize("kind", ["dct", "dft", "weighted"])
def test_projection_clips_the_eigenvalues(kind, device):
    M, matrix = reference.transform(kind, 4)
    A = random(2, 3, 3, 4, device=device)
    A = A + ts.adjoint(A, M)
    values, vectors = np.linalg.eigh(reference.slices(A, matrix))
    clipped = vectors * values.clip(0)[..., None, :] @ vectors.conj().swapaxes(-1, -2)
    assert_close(ts.nn.PSDProjection(M)(A), reference.tensor(clipped, matrix))


def test_a_shared_transform_survives_every_kind_of_copy(device):
    x = random(8, 3, 4, device=device).float()
    model, loaded = train(network(device), x), network(device)
    assert len(list(model.parameters())) == 6
    assert model[0].transform.mixing.abs().max() > 0.01
    loaded.load_state_dict(model.state_dict())
    for twin in (loaded, copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        assert twin[0].transform is twin[2].transform is not model[0].transform
        assert torch.equal(twin(x), model(x))
    assert_close(loaded.double()(x.double()), model(x), 1e-5)


def test_autocast_changes_nothing(device):
    x = random(8, 3, 4, device=device).float()
    model = train(network(device).float(), x)
    with torch.autocast(device.type, torch.bfloat16):
        y = model(x)
    assert torch.equal(y, model(x))


def train_on_one_half(rank, folder):
    torch.distributed.init_process_group("gloo", f"file://{folder}/store", world_size=2, rank=rank)
    model = torch.nn.parallel.DistributedDataParallel(
        torch.load(f"{folder}/start", weights_only=False)
    )
    train(model, random(8, 3, 4).chunk(2)[rank])
    torch.save(model.module.state_dict(), f"{folder}/{rank}")
    torch.distributed.destroy_process_group()


@pytest.mark.slow
def test_two_processes_train_like_one(tmp_path):
    model = network().double()
    torch.save(model, tmp_path / "start")
    torch.multiprocessing.spawn(train_on_one_half, (str(tmp_path),), nprocs=2)
    expected = train(model, random(8, 3, 4)).state_dict()
    for rank in "01":
        for name, value in torch.load(tmp_path / rank).items():
            assert_close(value, expected[name], 1e-7)


def test_bad_input_is_refused_by_name():
    with pytest.raises(ValueError, match="pass n3="):
        ts.nn.Linear(2, 2, "dct")
    with pytest.raises(ValueError, match="n3 is 3, but the transform is 2×2"):
        ts.nn.Linear(2, 2, reference.H, n3=3)
    with pytest.raises(ValueError, match="must be one of"):
        ts.nn.PSDProjection("wavelet")
    with pytest.raises(ValueError, match=r"x must have shape \(..., 3, 4\), got \(4, 3\)"):
        network()(random(4, 3))
    rep = ts.symmetry.Representation(np.eye(2)[None, ::-1])
    with pytest.raises(ValueError, match="symmetry needs a fixed M"):
        ts.nn.Linear(2, 2, ts.nn.LearnableTransform(reference.H), symmetry=rep)
