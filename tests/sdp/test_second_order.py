"""The second-order cone, against the 2×2 matrices that it generalises and its own definition."""

import pytest
import torch

from torchstarm._iterative.options import Options
from torchstarm.sdp import _pipeline
from torchstarm.sdp._cones.product import Product, Scalings
from torchstarm.sdp._cones.psd import PSD
from torchstarm.sdp._cones.second_order import SecondOrder
from torchstarm.sdp._program import newton
from torchstarm.sdp._program.packed import Part, pack, unpack


def random(*shape):
    return torch.randn(*shape, dtype=torch.float64)


def inside(cone, items):
    return cone.project(random(items, cone.size), "exact") + cone.embed(
        random(items, 2 * cone.count).exp() / 10
    )


def as_complex_matrices(x):
    p, q, real, imaginary = x.unflatten(1, (-1, 4)).unbind(2)
    real, imaginary, zero = real / 2**0.5, imaginary / 2**0.5, 0 * p
    return torch.stack([p, zero, real, imaginary, real, -imaginary, q, zero], 2).flatten(1)


def test_blocks_of_length_four_are_complex_matrices_of_order_two():
    cone, matrices = SecondOrder(3, length=4), PSD(3, 2, True)
    x, s, dx, ds = inside(cone, 5), inside(cone, 5), random(5, 12), random(5, 12)
    X, S, dX, dS = map(as_complex_matrices, (x, s, dx, ds))
    ours, theirs = cone.scaling(x, s), matrices.scaling(X, S)
    for found, expected in [
        (cone.project(dx, "exact"), matrices.project(dX, "exact")),
        (ours.inverse, theirs.inverse),
        (ours.times_inverse(dx, ds), theirs.times_inverse(dX, dS)),
    ]:
        torch.testing.assert_close(as_complex_matrices(found), expected)
    torch.testing.assert_close(ours.lowest_rates(dx, ds), theirs.lowest_rates(dX, dS))
    assert not ours.failed.any()
    assert cone.scaling(x, -s).failed.all()


@pytest.mark.parametrize("is_sparse", [False, True])
@pytest.mark.parametrize(("count", "owners"), [(1, 1), (3, 1), (3, 2)])
def test_the_normal_matrices_are_those_of_the_operators(is_sparse, count, owners):
    cone, m = SecondOrder(count, length=7), 6
    pattern = torch.rand(m, cone.size) < 0.3
    values = random(owners, m, cone.size) * pattern
    part = Part(cone, values[:, pattern], pattern.nonzero().mT)
    part = part if is_sparse else Part(cone, values.flatten(1))
    A = unpack(pack(random(2, cone.size), random(2, m), [part], 0, 0.0)).A
    A = A.scaled(random(2, m).exp(), random(2, 2 * count).exp())

    def matrix_of(H):
        units = torch.eye(m, dtype=torch.float64)
        return torch.stack([A.apply(H(A.adjoint(unit.expand(2, m)))) for unit in units], 1)

    x, s = inside(cone, 2), inside(cone, 2)
    scalings = Scalings(A.cone, x, s)
    expected = matrix_of(lambda v: scalings.times_inverse(x, v))
    torch.testing.assert_close(A.schur(scalings, False), expected)

    (_, basis), weights = newton.spectra_of(A.cone, x - s)[0], random(2, count, 2, 2).exp()
    weights = weights + weights.mT
    expected = matrix_of(lambda v: cone.weighted(v, basis, weights))
    torch.testing.assert_close(A.weighted_gram([(basis, weights)]), expected)


@pytest.mark.parametrize("density", [1, 0.05])
@pytest.mark.parametrize(("items", "count"), [(1, 7), (5, 2)])
def test_the_compiled_kernels_take_the_same_steps(items, count, density, compiled, monkeypatch):
    cones, m = [SecondOrder(count, length=9), PSD(count, 5)], 7
    product, size = Product(cones), sum(cone.size for cone in cones)
    rows = product.hermitian_part(random(m, size) * (torch.rand(m, size) < density))
    x, s = (product.project(random(items, size)) + product.identity(rows[:1]) for _ in "xs")
    parts = list(map(Part, cones, (part.reshape(1, -1) for part in product.split(rows))))
    program = unpack(pack(random(items, m) @ rows - s, x @ rows.mT, parts, 0, 2e-16))

    def solved():
        return _pipeline.solve(program, Options(1e-6, method="interior_point", polish=True), True)

    found = solved()
    assert {"follow_path", "weighted_gram"} <= set(compiled)
    monkeypatch.setenv("TORCHSTARM_COMPILED", "0")
    expected = solved()
    assert found.iterations.tolist() == expected.iterations.tolist()
    torch.testing.assert_close(found.x, expected.x, atol=1e-6, rtol=1e-6)
