import pickle

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.func import functional_call

import torchstarm as ts
from tests import reference
from tests.devices.modes import Waits
from tests.reference import assert_close, random
from torchstarm.nn import LearnableTransform, UnrolledCompletion


def problem(M="dct", batch=(2,), n1=14, n2=11, n3=4, dtype=torch.float64):
    """Tensors of rank one under M, and a mask that shows about 70% of them."""
    left = random(*batch, n1, 1, n3, dtype=dtype)
    Y = ts.product(left, random(*batch, 1, n2, n3, dtype=dtype, seed=1), M)
    return Y, random(*Y.shape, seed=2) < 0.5


def moved(M="dct", steps=6, dtype=torch.float64):
    """A layer with no parameter at its start."""
    layer = UnrolledCompletion(M, steps, dtype=dtype)
    with torch.no_grad():
        for seed, parameter in enumerate(layer.parameters()):
            parameter += 0.1 * random(*parameter.shape, seed=seed)
    return layer


def hidden_error(X, Y, mask):
    return float(((X.detach() - Y) * ~mask).norm() / (Y * ~mask).norm())


def gradients(layer, Y, mask):
    Y = Y.clone().requires_grad_()
    X = layer(Y, mask)
    weights = random(*X.shape, dtype=X.dtype, seed=5)
    return X, torch.autograd.grad(X, [Y, *layer.parameters()], weights)


@pytest.mark.parametrize("kind", reference.KINDS)
@pytest.mark.parametrize("dtype", [torch.float32, torch.complex128])
def test_untrained_it_fills_a_low_rank_tensor_and_keeps_what_was_observed(kind, dtype, device):
    M = reference.transform(kind, 4)[0]
    Y, mask = (each.to(device) for each in problem(M, dtype=dtype))
    X = UnrolledCompletion(M, device=device)(Y, mask)
    assert (X.dtype, X.device) == (Y.dtype, Y.device)
    assert torch.equal(X[mask], Y[mask])
    assert hidden_error(X, Y, mask) < 0.25


def test_many_steps_recover_a_low_rank_tensor():
    Y, mask = problem(n1=20, n2=20)
    assert hidden_error(UnrolledCompletion("dct", 40)(Y, mask), Y, mask) < 1e-3


@pytest.mark.parametrize("case", ["ill-conditioned M", "sparse mask", "dense corner"])
def test_many_steps_do_not_diverge(case):
    Y = ts.datasets.generated_scene(16, 16, 8)
    draws = torch.rand(Y.shape)
    M = torch.eye(8) + 3 if case == "ill-conditioned M" else "dct"
    mask = draws < (0.4 if case == "ill-conditioned M" else 0.05)
    mask[:5, :5] |= case == "dense corner"
    X = UnrolledCompletion(M, 40)(Y, mask)
    assert (X - Y).norm() < 1.2 * (Y[mask].mean() - Y).norm()


@pytest.mark.parametrize("name", ["dct", "dft", "haar"])
@pytest.mark.parametrize("n3", [4, 5])
def test_a_name_and_any_multiple_of_its_matrix_agree(name, n3):
    (Y, mask), matrix = problem(n3=n3), reference.transform(name, n3)[1]
    for scale in (1, 1e-200):
        assert_close(moved(scale * matrix)(Y, mask), moved(name)(Y, mask), 1e-9)


def test_real_data_stay_real_under_any_complex_transform():
    Y, mask = problem()
    assert moved(reference.transform("complex", 4)[1])(Y, mask).dtype == Y.dtype


def test_a_long_row_of_the_transform_shrinks_its_slice_harder():
    Y, mask = problem("identity", n3=2)
    even, heavy = (UnrolledCompletion(np.diag([w, 1]), 2)(Y, mask) * ~mask for w in (1.0, 100.0))
    assert heavy[..., 0].norm() < 0.5 * even[..., 0].norm()


def test_transposing_the_data_transposes_the_untrained_answer():
    (Y, mask), layer = problem(), UnrolledCompletion("dft", dtype=torch.float64)
    assert_close(layer(Y.transpose(1, 2), mask.transpose(1, 2)).transpose(1, 2), layer(Y, mask))


@given(st.integers(-250, 250), st.sampled_from([0, 1, -1e3, 1e6]), st.sampled_from([1, -1]))
def test_the_answer_follows_the_units_of_each_item(exponent, offset, sign):
    (Y, mask), layer = problem(), moved()
    scales = torch.tensor([sign * 10.0**exponent, 1], dtype=Y.dtype).reshape(2, 1, 1, 1)
    assert_close(layer(scales * (Y + offset), mask) / scales - offset, layer(Y, mask), 1e-7)


def test_a_layer_in_single_precision_keeps_the_digits_of_offset_doubles():
    (Y, mask), layer = problem(), moved(dtype=torch.float32)
    assert_close(layer(Y + 1e10, mask) - 1e10, layer(Y, mask), 1e-4)


@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_the_gradient_for_the_data_is_the_same_in_extreme_units(scale):
    (Y, mask), layer = problem(dtype=torch.float32), moved(dtype=torch.float32)
    assert_close(gradients(layer, scale * Y, mask)[1][0], gradients(layer, Y, mask)[1][0])


@pytest.mark.parametrize("dtype", [torch.float16, torch.float32, torch.float64])
@pytest.mark.parametrize("initial", ["identity", "dft"])
def test_degenerate_items_have_finite_gradients_and_spare_their_batch(initial, dtype):
    layer = moved(LearnableTransform(initial, "row_orthogonal", n3=4), dtype=dtype)
    Y, mask = problem(batch=(8,), n1=6, n2=6)
    Y[1], Y[2], Y[3] = 0, 7.3, torch.eye(6)[..., None]  # the last has equal singular values
    mask[3], mask[4], mask[5], mask[6] = True, False, False, True
    mask[3, 0, 1], mask[5, 0, 0, 0], mask[7, ..., 1], mask[7, 2] = False, True, False, False
    Y = Y.to(dtype)
    X, found = gradients(layer, Y, mask)
    assert all(each.isfinite().all() for each in (X, *found))
    assert_close(X[0], layer(Y[0], mask[0]), 1e-3)
    assert not X[[1, 4]].any()
    assert_close(X[2], Y[2], 1e-3)
    assert_close(X[5], Y[5, 0, 0, 0].expand(6, 6, 4), 1e-3)


def test_an_infinite_observation_spoils_only_its_item():
    (Y, mask), layer = problem(), moved()
    Y[1, 0, 0, 0], mask[1, 0, 0, 0] = torch.inf, True
    X = layer(Y, mask)
    assert_close(X[0], layer(Y[0], mask[0]))
    assert X[1][~mask[1]].isnan().all()


def test_holes_are_read_as_complete_reads_them():
    (Y, mask), layer = problem(), moved()
    holed, expected = Y.where(mask, torch.nan), layer(Y, mask)
    masked = np.ma.masked_array(Y.numpy(), ~mask.numpy())
    for arguments in ([holed], [holed, mask], [masked], [holed.numpy(), mask.int().numpy()]):
        assert torch.equal(layer(*arguments), expected)
    tubes = mask[0, ..., 0]
    assert_close(layer(Y, tubes), layer(Y, tubes[..., None].expand(Y.shape)))
    assert_close(layer(Y[0], mask)[1], layer(Y[0], mask[1]))
    assert_close(layer((100 * Y).short(), mask), layer((100 * Y).short().float(), mask))
    by_data = gradients(layer, holed, None)[1][0]
    assert by_data.isfinite().all()
    assert not by_data[~mask].any()


@pytest.mark.parametrize(
    "shape",
    [(0, 3, 3, 2), (3, 0, 2), (1, 1, 1), (1, 5, 2), (5, 1, 2), (2, 3, 4, 7, 1), (3, 2, 600)],
)
@pytest.mark.parametrize("name", ["dct", "dft"])
def test_any_shape_is_kept(shape, name):
    X = moved(name, 2)(random(*shape), random(*shape, seed=1) < 0.5)
    assert X.shape == shape
    assert X.isfinite().all()


@pytest.mark.parametrize(
    ("initial", "kind", "dtype"),
    [
        ("dct", "invertible", torch.float64),
        ("dft", "row_orthogonal", torch.float64),
        ("unitary", "orthogonal", torch.complex128),
    ],
)
def test_gradients_match_finite_differences(initial, kind, dtype):
    layer = moved(LearnableTransform(reference.transform(initial, 3)[1], kind), 2)
    Y, mask = random(2, 3, 4, 3, dtype=dtype), random(2, 3, 4, 3, seed=1) < 0.5
    names, values = zip(*layer.named_parameters(), strict=True)

    def function(Y, *values):
        return functional_call(layer, dict(zip(names, values, strict=True)), (Y, mask))

    assert torch.autograd.gradcheck(function, (Y.requires_grad_(), *values), fast_mode=True)
    assert torch.autograd.gradgradcheck(function, (Y, *values), fast_mode=True)


@pytest.mark.parametrize("kind", ["dct", "dft", "fourier_matrix", "invertible", "learned"])
def test_a_training_step_never_waits_for_the_device(kind):
    if kind == "learned":
        M = LearnableTransform("dct", "row_orthogonal", n3=4)
    else:
        M = reference.transform(kind, 4)[0]
    (Y, mask), layer = problem(), moved(M, 2)

    def step():
        layer(Y, mask).sum().backward()

    with Waits(step) as waits:
        step()
    assert waits.operators > 100
    assert not waits.places


def test_an_optimiser_made_at_once_trains_every_parameter():
    layer = UnrolledCompletion(LearnableTransform("dct", n3=4), 3)
    before = {name: value.clone() for name, value in layer.named_parameters()}
    optimiser = torch.optim.Adam(layer.parameters(), 0.05)
    Y, mask = problem(reference.transform("orthogonal", 4)[1], (8,))
    for _ in range(60):
        optimiser.zero_grad()
        (layer(Y[:6], mask[:6]) - Y[:6]).norm().backward()
        optimiser.step()
    assert all((value != before.pop(name)).any() for name, value in layer.named_parameters())
    errors = [hidden_error(f(Y, mask)[6:], Y[6:], mask[6:]) for f in (layer, moved("dct", 3))]
    assert errors[0] < 0.5 * errors[1]


def test_smoothing_reaches_a_row_with_no_data():
    Y = torch.linspace(0, 1, 12)[:, None, None].expand(12, 8, 3)
    mask, layer = torch.ones(12, 8, dtype=torch.bool), UnrolledCompletion("dct")
    mask[2] = False
    assert abs(layer(Y, mask)[2].mean() - Y[2].mean()) > 0.2
    torch.nn.init.ones_(layer.smoothing[:, 0])
    assert abs(layer(Y, mask)[2].mean() - Y[2].mean()) < 0.05


def test_a_reset_forgets_the_training_but_not_that_of_a_shared_transform():
    layer = moved(LearnableTransform("dct", n3=4))
    layer.reset_parameters()
    Y, mask = problem()
    assert layer.transform.mixing.any()
    assert torch.equal(layer(Y, mask), UnrolledCompletion(layer.transform).double()(Y, mask))


def test_a_pickle_and_a_loaded_oblique_matrix_give_the_same_answer():
    (Y, mask), layer = problem(), moved(reference.transform("invertible", 4)[1])
    other = UnrolledCompletion(np.eye(4), dtype=torch.float64)
    other.load_state_dict({k: v for k, v in layer.state_dict().items() if "mark" not in k})
    for again in (other, pickle.loads(pickle.dumps(layer))):
        assert_close(again(Y, mask), layer(Y, mask))


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda Y: UnrolledCompletion("dct", 0), ValueError, "steps must be at least 1"),
        (lambda Y: UnrolledCompletion("dct", 2.0), TypeError, "steps must be an integer"),
        (lambda Y: UnrolledCompletion("dst"), ValueError, "M, when it is a name"),
        (lambda Y: UnrolledCompletion(torch.ones(4, 4)), ValueError, "invertible"),
        (lambda Y: UnrolledCompletion("dct", dtype=torch.cfloat), TypeError, "dtype must be"),
        (lambda Y: UnrolledCompletion(torch.eye(3))(Y), ValueError, "tubes have length 4"),
        (lambda Y: UnrolledCompletion(ts.transforms.dct(3))(Y), ValueError, "have length 4"),
        (lambda Y: UnrolledCompletion("dct")(Y[0, 0]), ValueError, "Y must have shape"),
        (lambda Y: UnrolledCompletion("dct")(Y, torch.ones(3, 3)), ValueError, "mask has shape"),
        (lambda Y: UnrolledCompletion("dct")(Y, Y), ValueError, "mask must hold booleans"),
    ],
)
def test_bad_input_is_named(call, error, message):
    with pytest.raises(error, match=message):
        call(problem()[0])


@pytest.mark.slow
def test_a_short_training_beats_the_convex_solver_on_indian_pines():
    pytest.importorskip("tensorly")
    from benchmarks.unrolled import error, indian_pines_patches, random_mask, trained

    training, test = indian_pines_patches()
    mask = random_mask(test, torch.Generator().manual_seed(1))
    convex = error(ts.complete(test, mask, "dct").X, test)
    assert error(trained(training)(test, mask), test) < 0.53 * convex
