"""An epoch that sees each sample again, with and without its result from the epoch before.

Adam takes a step after each batch, so every problem has moved in between. Both ways of starting
solve the same problems, forward and backward, at the default tolerance.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

import torchstarm as ts
from benchmarks.harness import print_table, timed
from benchmarks.sdp import dense_problems
from experiments._patches import OBSERVED, indian_pines_patches

SAMPLES, BATCH, EPOCHS = 36, 12, 4
RATES = (0.0, 1e-4, 1e-3, 1e-2)


class Task(NamedTuple):
    """`solve(batch, warm_start)` calls the layer, whose X should come near that of `targets`."""

    layer: Any
    parameters: list[Tensor]
    solve: Callable[[slice, Any], Tensor]
    targets: Tensor


def run(device: torch.device) -> None:
    print_table(
        f"The last of {EPOCHS} epochs over {SAMPLES} samples, in batches of {BATCH}",
        [
            *("Layer", "Adam's rate", "X moved by"),
            *("Cold iterations", "Warm", "Share", "Cold (s)", "Warm (s)"),
        ],
        (
            [name, rate, *last_epoch(task(device), rate)]
            for name, task in (("Completion, M learned", completion), ("SDP, C learned", sdp))
            for rate in RATES
        ),
    )


def completion(device: torch.device) -> Task:
    Y = indian_pines_patches()[0][:SAMPLES].to(device)
    mask = torch.rand(Y.shape, generator=torch.Generator().manual_seed(0)).to(device) < OBSERVED
    layer = ts.nn.Completion(ts.nn.LearnableTransform("dct", n3=Y.shape[-1])).to(device)

    def solve(batch: slice, warm_start: Any) -> Tensor:
        return layer(Y[batch], mask[batch], warm_start=warm_start)

    return Task(layer, list(layer.parameters()), solve, Y)


def sdp(device: torch.device) -> Task:
    """A shared part of the cost is unknown, and is learned from the solutions."""
    C, A, b = (each.to(device) for each in dense_problems(SAMPLES, 8, 8, 20))
    layer, shared = ts.nn.SDP("dct"), torch.zeros_like(C[0], requires_grad=True)

    def solve(batch: slice, warm_start: Any) -> Tensor:
        return layer(C[batch] + shared, A[batch], b[batch], warm_start=warm_start)

    return Task(layer, [shared], solve, layer(C + C[0] / 2, A, b))


def last_epoch(task: Task, rate: float) -> list[object]:
    optimiser, results = torch.optim.Adam(task.parameters, rate), {}

    def backward(batch: slice, warm_start: Any) -> Any:
        optimiser.zero_grad()
        target = task.targets[batch]
        ((task.solve(batch, warm_start) - target).norm() / target.norm()).backward()
        return task.layer.result

    def measured(batch: slice, warm_start: Any) -> tuple[float, float]:
        seconds, result = timed(partial(backward, batch, warm_start), task.targets.device)
        assert result.converged.all()
        return float(result.iterations.double().mean()), seconds

    rows = []
    for epoch in range(1, EPOCHS + 1):
        for start in range(0, SAMPLES, BATCH):
            batch, before = slice(start, start + BATCH), results.get(start)
            if epoch < EPOCHS:
                results[start] = backward(batch, before)
            else:
                both = *measured(batch, None), *measured(batch, before)
                moved = (task.layer.result.X - before.X).norm() / before.X.norm()
                rows.append([float(moved), *both])
            optimiser.step()
    moved, cold, cold_seconds, warm, warm_seconds = torch.tensor(rows).mean(0).tolist()
    seconds = (len(rows) * each for each in (cold_seconds, warm_seconds))
    return [f"{moved:.0e}", cold, warm, warm / cold, *seconds]
