"""At the default tolerance, gradients are within 1% of those of the exact solution.

The data are unscaled radiances in single precision. The whole gradient is compared with that of a
tight solve, which central differences confirm along that gradient's own error.
"""

import pytest
import torch

import torchstarm as ts
from tests.reference import random

TRANSFORMS = {
    "dct": lambda Y: "dct",
    "dft": lambda Y: "dft",
    "learned": lambda Y: ts.transforms.from_data(Y).matrix,
    "oblique": lambda Y: ts.transforms.dct(6).matrix + 0.15 * random(6, 6),
}
MODELS = {
    "exact": lambda *given, **tol: ts.complete(*given, **tol).X,
    "noise": lambda *given, **tol: ts.complete(*given, noise=30.0, **tol).X,
    "smooth": lambda *given, **tol: ts.complete(*given, smooth=(0, 1), **tol).X,
    "robust": lambda *given, **tol: ts.robust_pca(*given, **tol).low_rank,
}
MASKS = {"entries": (10, 10, 6), "tubes": (10, 10)}
QUICK = [("exact", "entries", "learned"), ("exact", "tubes", "dft")]
SLOW = [
    *(("exact", mask, M) for mask in MASKS for M in TRANSFORMS),
    *(("noise", "entries", "learned"), ("noise", "tubes", "dft")),
    *(("smooth", "entries", "dct"), ("smooth", "tubes", "learned")),
    *(("robust", "entries", "dft"), ("robust", "tubes", "learned")),
]
CASES = QUICK + [pytest.param(*case, marks=pytest.mark.slow) for case in SLOW if case not in QUICK]


@pytest.mark.parametrize(("model", "mask", "transform"), CASES)
def test_gradients_are_within_one_percent(model, mask, transform, device):
    truth = ts.datasets.indian_pines()[40:50, 70:80, 20:200:30].to(device, torch.float64)
    mask, M = (random(*MASKS[mask]) > -0.2).to(device), TRANSFORMS[transform](truth.cpu())

    def loss(Y, M=M, **tol):
        return (MODELS[model](Y, mask, M, **tol) - truth).square().sum()

    def gradients(inputs, **tol):
        leaves = [each.clone().requires_grad_() for each in inputs]
        return torch.autograd.grad(loss(*leaves, **tol), leaves)

    inputs = [truth] if isinstance(M, str) else [truth, M.to(device)]
    usual, tight = gradients([truth.float(), *inputs[1:]]), gradients(inputs, tol=1e-9)
    for place, (found, expected) in enumerate(zip(usual, tight, strict=True)):
        error = found - expected
        assert error.norm() < 0.01 * expected.norm()

        # Kinks lie close together, so the step is short.
        along, step = error / error.norm(), 1e-8 * inputs[place].norm()
        ahead, behind = (
            loss(*inputs[:place], inputs[place] + move * along, *inputs[place + 1 :], tol=1e-11)
            for move in (step, -step)
        )
        slope = (ahead - behind) / (2 * step)
        assert abs(slope - (found * along).sum()) < 0.01 * expected.norm()


def test_finishing_changes_no_status_and_is_skipped_without_gradients(device):
    Y = ts.datasets.generated_scene(10, 10, 6).to(device)
    mask = (random(10, 10, 6) > 0).to(device)
    plain = ts.complete(Y, mask)
    with torch.no_grad():
        assert ts.complete(Y.requires_grad_(), mask).iterations == plain.iterations
    finished = ts.complete(Y, mask)
    assert finished.gap <= 1e-5 < plain.gap
    cut_short = ts.complete(Y, mask, max_iter=int(finished.iterations) - 8)
    assert cut_short.status == "optimal"
    assert 1e-5 < cut_short.gap < 1e-3


@pytest.mark.slow
def test_a_degenerate_solution_is_not_finished_at_any_cost():
    """Faint noise leaves singular values just where the finish would stop."""
    truth = ts.product(random(20, 2, 4), random(2, 20, 4, seed=1), "dct")
    Y = truth + 10.0 * (random(20, 20, 4, seed=2) > 1.75) + 1e-6 * random(20, 20, 4, seed=3)
    plain, finished = ts.robust_pca(Y), ts.robust_pca(Y.clone().requires_grad_())
    assert finished.status == "optimal"
    assert finished.iterations < 200 + 10 * plain.iterations
    assert 1e-7 < finished.gap < plain.gap
