"""Complete one tensor by every method under several masks, and report on it."""

import argparse
import math
import time
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import torch
from torch import Tensor

import torchstarm as ts
from experiments import _pictures, _setting
from experiments._common import write_table
from experiments.baselines import interpolation

MASKS = 5
LEAKED = "U₃ᵀ of the full data (sees the answer)"

# From the observed tensor, with NaN in its holes, to the answer and its certified gap, if any.
Method = Callable[[Tensor], tuple[Tensor, float | None]]


@dataclass
class Record:
    """One method's results, an item to a mask. `first` is its answer under the first mask."""

    first: Tensor
    squared_errors: list[Tensor] = field(default_factory=list)
    curves: list[Tensor] = field(default_factory=list)
    seconds: list[float] = field(default_factory=list)
    gaps: list[float | None] = field(default_factory=list)

    @property
    def errors(self) -> Tensor:
        """Max-norm errors, `(masks, normalisations, n3)`."""
        return torch.stack(self.curves)


class Study:
    """The completions of `truth`, scaled to norm 1 as in the paper. `axis` names its slices."""

    def __init__(
        self, label: str, axis: str, truth: Tensor, masks: int, without: Collection[str] = ()
    ) -> None:
        self.title = f"{label}, {'×'.join(map(str, truth.shape))}"
        self.axis, self.truth, self.masks = axis, truth / truth.norm(), masks
        self.records: dict[str, Record] = {}
        ts.complete(self._observed(0)[..., :2])  # so that no method pays for the first call
        for seed in range(masks):
            print(f"{self.title}: mask {seed + 1} of {masks}", flush=True)
            for name, method in methods(self.truth, self._mask(seed), seed).items():
                if name not in without:
                    self._measure(name, method, self._observed(seed))

    def panels(self) -> dict[str, Tensor]:
        """The original, what the first mask leaves of it, and each honest completion of that."""
        answers = {name: one.first for name, one in self.records.items() if name != LEAKED}
        return {"original": self.truth, "masked": self._observed(0), **answers}

    def write(self, stem: Path, shown: Sequence[int], late: int | None = None) -> None:
        """Draw the slices `shown`, and tabulate the errors: overall, and from slice `late` on."""
        _pictures.frames(self.title, self.panels(), shown).savefig(f"{stem}_frames.png")
        errors = {name: one.errors for name, one in self.records.items() if name != LEAKED}
        title = f"{self.title}: max-norm error, mean and range over the masks ({self.masks})"
        _pictures.error_curves(title, self.axis, errors).savefig(f"{stem}_errors.png")
        ranges = {"": slice(None)}
        if late is not None:
            ranges[f", {self.axis}s from {late}"] = slice(late, None)
        rows = {name: self._cells(one, ranges) for name, one in self.records.items()}
        write_table(
            stem.with_suffix(".md"),
            f"{self.title}. Relative errors, as mean ± standard deviation over the masks."
            f" Masks: {self.masks}. Threads: {torch.get_num_threads()}.",
            ["Method", *rows["identity"]],
            ([name, *cells.values()] for name, cells in rows.items()),
        )

    def _mask(self, seed: int) -> Tensor:
        return _setting.random_mask(*self.truth.shape[:2], seed)

    def _observed(self, seed: int) -> Tensor:
        return self.truth.masked_fill(~self._mask(seed)[..., None], math.nan)

    def _measure(self, name: str, method: Method, Y: Tensor) -> None:
        start = time.perf_counter()
        X, gap = method(Y)
        record = self.records.setdefault(name, Record(X))
        record.seconds.append(time.perf_counter() - start)
        record.gaps.append(gap)
        record.squared_errors.append((X - self.truth).square().sum((0, 1)))
        curves = [_setting.max_norm_errors(X, self.truth, own) for own in _pictures.NORMALISATIONS]
        record.curves.append(torch.stack(curves))

    def _cells(self, record: Record, ranges: Mapping[str, slice]) -> dict[str, str]:
        errors = record.errors[:, 0]
        squares = torch.stack(record.squared_errors)
        cells = {}
        for suffix, chosen in ranges.items():
            frobenius = squares[:, chosen].sum(1).sqrt() / self.truth[..., chosen].norm()
            cells[f"Frobenius{suffix}"] = spread(frobenius.tolist(), 4)
            cells[f"Max-norm{suffix}"] = spread(errors[:, chosen].mean(1).tolist(), 3)
        if (baseline := self.records.get("matrix")) is not None:
            ahead = (errors < baseline.errors[:, 0]).double().mean()
            cells["Frames ahead of matrix"] = "–" if record is baseline else f"{ahead:.0%}"
        gaps = [gap for gap in record.gaps if gap is not None]
        cells["Seconds"] = spread(record.seconds, 2)
        cells["Largest gap"] = f"{max(gaps):.1e}" if gaps else "–"
        return cells


def methods(truth: Tensor, mask: Tensor, seed: int) -> dict[str, Method]:
    transforms = _setting.transforms(truth, mask, seed) | {LEAKED: ts.transforms.from_data(truth)}
    return {
        **{name: partial(complete_under, M) for name, M in transforms.items()},
        "matrix": complete_as_matrix,
        "linear interpolation": lambda Y: (torch.from_numpy(interpolation.spatial(Y, mask)), None),
        "impute": lambda Y: (ts.impute(Y).X, None),
    }


def complete_under(M: ts.transforms.Transform, Y: Tensor) -> tuple[Tensor, float]:
    result = ts.complete(Y, M=M)
    return result.X, float(result.gap)


def complete_as_matrix(Y: Tensor) -> tuple[Tensor, float]:
    """The paper's baseline: the slices stacked into one (n1·n3)×n2 matrix."""
    n1, n2, n3 = Y.shape
    stacked, gap = complete_under(ts.transforms.identity(1), Y.movedim(-1, 0).reshape(-1, n2, 1))
    return stacked.reshape(n3, n1, n2).movedim(0, -1), gap


def spread(values: Sequence[float], digits: int) -> str:
    sample = torch.tensor(values, dtype=torch.float64)
    deviation = f" ± {sample.std():.{digits}f}" if len(values) > 1 else ""
    return f"{sample.mean():.{digits}f}{deviation}"


def add_masks(parser: argparse.ArgumentParser) -> None:
    def count(text: str) -> int:
        if int(text) < 1:
            raise argparse.ArgumentTypeError(f"must be at least 1, got {text}")
        return int(text)

    parser.add_argument(
        "--masks", type=count, default=MASKS, metavar="N", help=f"random masks (default: {MASKS})"
    )
