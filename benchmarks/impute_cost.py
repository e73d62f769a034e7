"""The time of one `impute`, from a crop to a whole data set."""

from functools import partial

import torch

import torchstarm as ts
from benchmarks.harness import escalator, print_table, timed
from benchmarks.masking import Case

_OBSERVED = 0.25


def run(device: torch.device) -> None:
    cube, video = ts.datasets.indian_pines().numpy(), escalator()
    cases = [
        Case("Indian Pines", cube[:n, :n, :n3], "tubes", _OBSERVED)
        for n, n3 in ((64, 50), (145, 200))
    ]
    cases += [
        Case("Escalator", video[:n1, :n2, :n3], "entries", _OBSERVED)
        for n1, n2, n3 in ((32, 32, 16), (64, 64, 32), (64, 64, 128), (130, 160, 200))
    ]
    print_table(
        f"One impute in float32, with {_OBSERVED:.0%} observed",
        ["Data", "Shape", "Mask", "Seconds", "Relative error"],
        (_row(case, device) for case in cases),
    )


def _row(case: Case, device: torch.device) -> list[object]:
    truth = torch.as_tensor(case.truth, dtype=torch.float32, device=device)
    mask = torch.as_tensor(case.mask(), device=device)
    seconds, result = timed(partial(ts.impute, truth * mask, mask, progress=False), device)
    return [case.name, "×".join(map(str, truth.shape)), case.pattern, seconds, case.error(result.X)]
