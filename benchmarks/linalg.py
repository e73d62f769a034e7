"""Linear algebra against mprod-package and against the same steps written in bare torch."""

from collections.abc import Callable, Iterator

import mprod
import numpy as np
import torch
from mprod.decompositions import svdm
from torch import Tensor

import torchstarm as ts
from benchmarks import limit
from benchmarks.harness import print_table, ratio, timed_in_turn

_SMALL_CALLS = 200


class Bare:
    """Transform with an orthogonal matrix, call torch, transform back: no checks, no threads."""

    def __init__(self, matrix: Tensor) -> None:
        self.matrix = matrix

    def slices(self, A: Tensor) -> Tensor:
        return (A @ self.matrix.mT).permute(2, 0, 1)

    def tensor(self, slices: Tensor) -> Tensor:
        return slices.movedim(0, -1) @ self.matrix

    def product(self, A: Tensor, B: Tensor) -> Tensor:
        return self.tensor(self.slices(A) @ self.slices(B))

    def solve(self, A: Tensor, B: Tensor) -> Tensor:
        return self.tensor(torch.linalg.solve(self.slices(A), self.slices(B)))

    def svd(self, A: Tensor) -> list[Tensor]:
        return [self.tensor(factor) for factor in torch.linalg.svd(self.slices(A))]

    def shrink(self, A: Tensor, tau: float) -> Tensor:
        U, values, Vh = torch.linalg.svd(self.slices(A), full_matrices=False)
        return self.tensor(U * (values - tau).clamp_min(0)[:, None] @ Vh)

    def project_psd(self, A: Tensor) -> Tensor:
        slices = self.slices(A)
        values, V = torch.linalg.eigh((slices + slices.mT) / 2)
        return self.tensor(V * values.clamp_min(0)[:, None] @ V.mT)

    def nuclear_norm(self, A: Tensor) -> Tensor:
        return torch.linalg.svdvals(self.slices(A)).sum()


def run(device: torch.device) -> None:
    pines = ts.datasets.indian_pines().to(device, torch.float64).contiguous()
    print_table(
        "Linear algebra on Indian Pines (145×145×200, DCT, float64)",
        [
            "call",
            "baseline",
            "baseline (s)",
            "torchstarm (s)",
            "speed-up",
            "relative difference",
            *limit.HEADER,
        ],
        large_rows(pines),
    )
    print_table(
        "Cost of a call on a 4×4×4 tensor (DCT, float64)",
        ["call", "bare torch (µs)", "torchstarm (µs)", "cost"],
        small_rows(device),
    )


def large_rows(A: Tensor) -> Iterator[list[object]]:
    array, dct, bare = A.cpu().numpy(), mprod.generate_dct(A.shape[-1]), _bare_dct(A)
    B = A.flip(0)
    other = B.cpu().numpy()
    tau = torch.linalg.svdvals(bare.slices(A)).median().item()  # half of the values survive
    contests: list[tuple[str, str, Callable[[], Tensor | np.ndarray], Callable[[], Tensor]]] = [
        (
            "product",
            "mprod-package (CPU)",
            lambda: mprod.m_prod(array, other, *dct),
            lambda: ts.product(A, B, "dct"),
        ),
        (
            "thin svd",
            "mprod-package (CPU)",
            lambda: svdm(array, *dct)[1],
            lambda: ts.linalg.svd(A, "dct", full_matrices=False).S,
        ),
        (
            "shrink by the median singular value",
            "torch.linalg.svd",
            lambda: bare.shrink(A, tau),
            lambda: ts.linalg.shrink(A, tau, "dct"),
        ),
    ]
    for call, name, baseline, ours in contests:
        their_time, our_time = timed_in_turn([baseline, ours], A.device, rounds=5)
        theirs, result = baseline(), ours()
        difference = (result - torch.as_tensor(theirs, device=A.device)).norm() / result.norm()
        cells = [call, name, their_time, our_time, ratio(their_time, our_time), difference.item()]
        yield [*cells, *limit.cells(ours, our_time, A.device)]


def small_rows(device: torch.device) -> Iterator[list[object]]:
    A, B = torch.from_numpy(np.random.default_rng(0).standard_normal((2, 4, 4, 4))).to(device)
    bare = _bare_dct(A)
    calls: list[tuple[Callable[..., object], tuple[object, ...]]] = [
        (ts.product, (A, B)),
        (ts.linalg.svd, (A,)),
        (ts.linalg.shrink, (A, 0.5)),
        (ts.linalg.project_psd, (A,)),
        (ts.linalg.nuclear_norm, (A,)),
        (ts.linalg.solve, (A, B)),
    ]
    for ours, arguments in calls:
        works = [
            _repeated(getattr(bare, ours.__name__), *arguments),
            _repeated(ours, *arguments, "dct"),
        ]
        their_time, our_time = (t / _SMALL_CALLS * 1e6 for t in timed_in_turn(works, device, 20))
        yield [ours.__name__, their_time, our_time, f"{our_time / their_time:.1f}×"]


def _bare_dct(A: Tensor) -> Bare:
    return Bare(ts.transforms.dct(A.shape[-1]).matrix.to(A))


def _repeated(call: Callable[..., object], *arguments: object) -> Callable[[], object]:
    return lambda: [call(*arguments) for _ in range(_SMALL_CALLS)]
