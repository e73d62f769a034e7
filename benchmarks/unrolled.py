"""`UnrolledCompletion`: its error after a short training, and the cost of a training step.

The baseline for the cost is `Completion` as it was first released, which git unpacks.
"""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import scipy.io
import torch
from torch import Tensor

import torchstarm as ts
from benchmarks.harness import (
    best_in_turn,
    data_path,
    escalator,
    print_table,
    ratio,
    timed,
)
from benchmarks.release import _unpack_release
from experiments._patches import OBSERVED, indian_pines_patches

ROOT = Path(__file__).resolve().parents[1]
STEPS, RATE, BATCH, COUNT = 400, 0.01, 12, 36
TIMED_PATCHES = 32


def run(device: torch.device) -> None:
    print_table(
        f"Held-out error over complete's under the DCT, after {STEPS} Adam steps",
        ["Data", "complete's error", "Untrained", "Trained", "Trained without smoothing"],
        (error_row(name, training.to(device), test.to(device)) for name, training, test in data()),
    )
    with tempfile.TemporaryDirectory() as release:
        _unpack_release(Path(release))
        print_table(
            f"Forward plus backward on {TIMED_PATCHES} patches of Indian Pines",
            ["M", "Released Completion (s)", "Today's (s)", "Unrolled (s)", "Over the released"],
            (time_row(transform, release, device) for transform in ("dct", "learned")),
        )


def data() -> Iterator[tuple[str, Tensor, Tensor]]:
    """Patches to train on and to test on, in the units that they come in."""
    yield "Indian Pines, 16×16×16", *indian_pines_patches()
    generator = torch.Generator().manual_seed(0)
    factors = torch.randn(2, 2 * COUNT, 16, 2, 16, generator=generator, dtype=torch.float64)
    M = ts.transforms.random_orthogonal(16, generator)
    generated = ts.product(factors[0], factors[1].transpose(1, 2), M)
    yield "Rank 2 under a random M, 16×16×16", generated[:COUNT], generated[COUNT:]
    video = torch.from_numpy(255 * escalator())
    yield "Escalator video, 16×16×16", *early_and_late(video, (16, 16, 16), generator)
    metro = scipy.io.loadmat(data_path("hangzhou_tensor.mat"))["tensor"].T.astype(float)
    patches = early_and_late(torch.from_numpy(metro), (12, 12, 10), generator)
    yield "Hangzhou metro, 12 times × 12 days × 10 stations", *patches


def early_and_late(A: Tensor, shape: tuple[int, ...], generator: torch.Generator) -> list[Tensor]:
    """Patches from each half of the last axis."""
    for axis, size in enumerate(shape):
        A = A.unfold(axis, size, size)
    halves = A.movedim(2, 0).reshape(-1, *shape).chunk(2)
    return [half[torch.randperm(len(half), generator=generator)[:COUNT]] for half in halves]


def error_row(name: str, training: Tensor, test: Tensor) -> list[object]:
    mask = random_mask(test, torch.Generator().manual_seed(1))
    baseline = float(error(ts.complete(test, mask, "dct").X, test))
    layers = trained(training, 0), trained(training), trained(training, smooths=False)
    with torch.no_grad():
        return [name, baseline, *(float(error(f(test, mask), test)) / baseline for f in layers)]


def trained(patches: Tensor, steps: int = STEPS, smooths: bool = True) -> torch.nn.Module:
    layer = ts.nn.UnrolledCompletion(learnable(patches), device=patches.device)
    layer.smoothing.requires_grad_(smooths)
    optimiser = torch.optim.Adam(layer.parameters(), RATE)
    generator = torch.Generator().manual_seed(0)
    for _ in range(steps):
        batch = patches[torch.randperm(len(patches), generator=generator)[:BATCH]]
        optimiser.zero_grad()
        error(layer(batch, random_mask(batch, generator)), batch).backward()
        optimiser.step()
    return layer


def time_row(transform: str, release: str, device: torch.device) -> list[object]:
    def released() -> tuple[float, None]:
        call = f"step_seconds('Completion', {transform!r}, {str(device)!r}, 2)"
        code = f"from benchmarks.unrolled import *; print({call}, ts.__file__)"
        environment = {**os.environ, "PYTHONPATH": str(ROOT)}  # after the working directory
        printed = subprocess.check_output(
            [sys.executable, "-c", code], cwd=release, env=environment, text=True
        )
        seconds, source = printed.strip().split(maxsplit=1)
        assert Path(source).parent.parent.samefile(release)
        return float(seconds), None

    trials = [
        released,
        lambda: (step_seconds("Completion", transform, device, 2), None),
        lambda: (step_seconds("UnrolledCompletion", transform, device, 10), None),
    ]
    then, now, ours = (seconds for seconds, _ in best_in_turn(trials, 2))
    return [transform, then, now, ours, ratio(then, ours)]


def step_seconds(name: str, transform: str, device: torch.device | str, repeats: int) -> float:
    """With gradients for the data and for all parameters."""
    patches = indian_pines_patches()[0][:TIMED_PATCHES].to(device)
    layer = getattr(ts.nn, name)(learnable(patches) if transform == "learned" else transform)
    layer, Y = layer.to(device), patches.clone().requires_grad_()
    mask = random_mask(patches, torch.Generator().manual_seed(1))
    return timed(lambda: error(layer(Y, mask), patches).backward(), Y.device, repeats)[0]


def learnable(patches: Tensor) -> ts.nn.LearnableTransform:
    return ts.nn.LearnableTransform(ts.transforms.from_data(patches))


def random_mask(patches: Tensor, generator: torch.Generator) -> Tensor:
    return (torch.rand(patches.shape, generator=generator) < OBSERVED).to(patches.device)


def error(X: Tensor, truth: Tensor) -> Tensor:
    return (X - truth).norm() / truth.norm()
