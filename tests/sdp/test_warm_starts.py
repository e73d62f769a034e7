"""From a start near or far, of a solved problem or not, the answer is that of a cold start."""

import dataclasses

import numpy as np
import pytest
import torch

import torchstarm as ts
from tests.reference import assert_close
from tests.sdp import disguises


def eigenproblem(C):
    return C[..., None], torch.eye(C.shape[-1], dtype=C.dtype)[None, ..., None], [1.0], "identity"


def leading_projector(C):
    vector = np.linalg.eigh((C + C.mT).numpy())[1][..., -1]
    return vector[..., :, None] * vector[..., None, :]


def test_each_item_gets_as_much_work_as_it_has_changed():
    C, change = torch.randn(2, 4, 6, 6, dtype=torch.float64)
    first = ts.sdp.solve(*eigenproblem(C), polish=True)
    moved = C + torch.tensor([0, 1e-4, 1e-2, 100])[:, None, None] * change
    second = ts.sdp.solve(*eigenproblem(moved), polish=True, warm_start=first)
    assert second.converged.all()
    assert second.iterations[:2].tolist() == [0, 1]
    assert second.iterations[2] <= 3 < second.iterations[3]
    assert_close(second.X[..., 0], leading_projector(moved), 1e-5)


def test_a_start_that_is_good_enough_is_still_polished():
    C = torch.randn(6, 6, dtype=torch.float64)
    first = ts.sdp.solve(*eigenproblem(C), tol=1e-4)
    second = ts.sdp.solve(*eigenproblem(C), tol=1e-3, polish=True, warm_start=first)
    assert np.linalg.norm(first.X[..., 0].numpy() - leading_projector(C)) > 1e-6
    assert_close(second.X[..., 0], leading_projector(C), 1e-7)


@pytest.mark.parametrize("seeds", [range(12), pytest.param(range(12, 100), marks=pytest.mark.slow)])
def test_a_disguised_problem_is_solved_from_its_neighbour(seeds):
    verdicts = []
    for seed in seeds:
        problem, _ = disguises.drawn(seed)
        rng, size = np.random.default_rng(seed), 10.0 ** -(seed % 7)
        C, b = (T * (1 + size * rng.normal(size=T.shape)) for T in (problem.C, problem.b))
        start, _ = disguises.solve(dataclasses.replace(problem, C=C, b=b), seed % 2)
        result, X = disguises.solve(problem, seed % 2, warm_start=start)
        verdicts.append(disguises.verdict(problem, result, X))
    assert set(verdicts) <= {"solved", "unsolved"}
    assert verdicts.count("solved") >= 0.9 * len(verdicts)
