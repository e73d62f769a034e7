"""Run the paper's cvxpy and SCS loop beside an accurate solve, on the middle of Indian Pines.

The paper finds the DCT and a random M worse than the identity and U₃ᵀ beyond band 100. SCS's
defaults stop short on weak slices, so the finding might have been the solver's.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

import torchstarm as ts
from experiments import _setting
from experiments._common import parse_arguments, write_table
from experiments._pictures import COLOURS, NORMALISATIONS
from experiments.baselines.paper import paper_slice

CROP = 32
ACCURATE = 1e-6


@dataclass(frozen=True)
class Comparison:
    """Both answers, and how far above the optimum the loop's is on each transformed slice."""

    loop: Tensor
    accurate: Tensor
    excess: Tensor


def main(small: bool, output: Path) -> None:
    cube = ts.datasets.indian_pines()
    bands = torch.arange(0, cube.shape[-1], 40 if small else 1)
    # Cropped after scaling, so that SCS's absolute tolerance meets entries of the paper's size.
    truth = _setting.centre(cube / cube.norm(), 16 if small else CROP)[..., bands]
    mask = _setting.random_mask(*truth.shape[:2], seed=0)
    comparisons = {}
    for name, M in _setting.transforms(truth, mask, seed=0).items():
        if name != "Haar":
            print(f"{name}: {len(bands)} SDPs", flush=True)
            comparisons[name] = compare(truth, mask, M)

    late = bands >= _setting.DIVIDING_BAND
    write_table(
        output / "solver_accuracy.md",
        f"Indian Pines, {'×'.join(map(str, truth.shape))}, one mask. Errors are max-norm errors"
        f" per band, averaged over the bands: the paper's loop / a solve to a gap of {ACCURATE:g}.",
        [
            "M",
            "Loop above the optimum: median slice, worst",
            "Early bands, global maximum",
            "Late bands, global maximum",
            "Early bands, own maximum",
            "Late bands, own maximum",
        ],
        ([name, *cells(one, truth, late)] for name, one in comparisons.items()),
    )
    picture(comparisons, truth, bands).savefig(output / "solver_accuracy.png")


def paper_loop(Y: Tensor, mask: Tensor, M: ts.transforms.Transform) -> Tensor:
    """The paper's Algorithm 2: an SDP for each transformed slice, by SCS at cvxpy's defaults."""
    completed = [paper_slice(one.numpy(), mask.numpy()) for one in M(Y).unbind(-1)]
    return M.inverse(np.stack(completed, axis=-1))


def compare(truth: Tensor, mask: Tensor, M: ts.transforms.Transform) -> Comparison:
    loop = paper_loop(truth, mask, M)
    accurate = ts.complete(truth, mask, M, tol=ACCURATE, max_iter=100_000).X
    reached, least = (torch.linalg.matrix_norm(M(X), "nuc", dim=(0, 1)) for X in (loop, accurate))
    return Comparison(loop, accurate, reached / least - 1)


def cells(comparison: Comparison, truth: Tensor, late: Tensor) -> list[str]:
    found = [f"{comparison.excess.median():.2%}, {comparison.excess.max():.2%}"]
    for per_slice in NORMALISATIONS:
        loop = _setting.max_norm_errors(comparison.loop, truth, per_slice)
        accurate = _setting.max_norm_errors(comparison.accurate, truth, per_slice)
        found += [f"{loop[b].mean():.4f} / {accurate[b].mean():.4f}" for b in (~late, late)]
    return found


def picture(comparisons: dict[str, Comparison], truth: Tensor, bands: Tensor) -> Figure:
    figure = Figure(figsize=(11, 4), layout="constrained")
    for ax, (per_slice, title) in zip(figure.subplots(1, 2), NORMALISATIONS.items(), strict=True):
        for name, comparison in comparisons.items():
            accurate = _setting.max_norm_errors(comparison.accurate, truth, per_slice)
            loop = _setting.max_norm_errors(comparison.loop, truth, per_slice)
            ax.semilogy(bands, accurate, color=COLOURS[name], linewidth=1, label=name)
            ax.semilogy(bands, loop, ".", color=COLOURS[name], markersize=3)
        ax.axvline(_setting.DIVIDING_BAND, color="0.8", zorder=0)
        ax.set(xlabel="band", ylabel=title)
    figure.legend(*ax.get_legend_handles_labels(), loc="outside right center")
    figure.suptitle("Max-norm error of an accurate solve (lines) and of the paper's loop (dots)")
    return figure


if __name__ == "__main__":
    arguments = parse_arguments(__doc__)
    main(arguments.small, arguments.output)
