"""The error of `impute` on real data, beside interpolation, plain completion and tensorly."""

import warnings
from collections.abc import Iterator
from statistics import geometric_mean

import numpy as np
import torch
from sklearn.datasets import load_sample_images
from tensorly import cp_to_tensor
from tensorly.datasets import load_covid19_serology
from tensorly.decomposition import parafac, robust_pca

import torchstarm as ts
from benchmarks.harness import data_path, escalator, print_table
from benchmarks.masking import Case
from experiments.baselines import interpolation

# CP gets whichever rank turns out better against the truth, which flatters it.
_CP_RANKS = (8, 24)
_HEADER = (
    *("Data", "Observed", "Spatial", "Along tubes", "`complete`"),
    *("tensorly CP", "tensorly `robust_pca`", "`impute`", "Ratio"),
)


def run(device: torch.device) -> None:
    warnings.filterwarnings("ignore", ".* has no .*observed value")  # some masks are meant to
    for title, cases in (("Held out", _held_out_cases), ("Used in tuning", _tuning_cases)):
        legend = "relative error; the ratio is `impute` over the best of the first three"
        print_table(f"{title} ({legend})", _HEADER, _accuracy_rows(cases(), device))


def _held_out_cases() -> list[Case]:
    """No model or constant of `impute` may be chosen by looking at these."""
    china, flower = (
        photo[:426].reshape(142, 3, 160, 4, 3).mean((1, 3)) for photo in load_sample_images().images
    )
    campus, serology = _load("gatorsense_hsi_sub.mat"), load_covid19_serology().tensor
    return [
        Case("Temple, 142×160×3", china, "entries", 0.2),
        Case("Temple, 142×160×3", china, "entries", 0.01),
        Case("Flower, 142×160×3", flower, "entries", 0.05),
        Case("Gulfport, 51×88×72", campus, "entries", 0.1),
        Case("Gulfport, 51×88×72", campus, "tubes", 0.3),
        Case("COVID-19 serology, 438×6×11", np.asarray(serology), "entries", 0.6),
    ]


def _tuning_cases() -> list[Case]:
    pines = ts.datasets.indian_pines().numpy()[40:104, 40:104, ::4]
    video = escalator()[33:97, 48:112, :32]
    parking, brain = _load("birmingham_tensor.mat"), _load("anatomical.nii")
    corn = _load("corn-kernel-hyperspectral.hdr")[..., 5::15]
    return [
        Case("Indian Pines, 64×64×50", pines, "tubes", 0.25),
        Case("Indian Pines, 64×64×50", pines, "entries", 0.25),
        Case("Escalator, 64×64×32", video, "tubes", 0.25),
        Case("Escalator, 64×64×32", video, "entries", 0.25),
        Case("Photograph, 128×128×3", _load("astronaut.png")[300:428, 100:228], "tubes", 0.5),
        Case("MRI", brain, "entries", 0.3),
        Case("MRI", brain, "slices", 0.7),
        Case("Corn kernel, 31×43×39", corn, "columns", 0.6),
        Case("Birmingham car parks", np.where(parking == 0, np.nan, parking), "entries", 0.4),
        Case("Calcium imaging, 30×40×50", _load("calcium_imaging.tif")[..., -50:], "entries", 0.5),
        Case(
            "Carphone, 48×48×24",
            _load("carphone_pristine.mp4")[60:108, 60:108, -24:],
            "entries",
            0.1,
        ),
    ]


def _load(name: str) -> np.ndarray:
    return ts.io.load(data_path(name)).double().numpy()


def _accuracy_rows(cases: list[Case], device: torch.device) -> Iterator[tuple[object, ...]]:
    ratios = []
    for case in cases:
        mask = case.mask()
        Y = np.where(mask, case.truth, 0)
        tensor = torch.as_tensor(Y, dtype=torch.float32, device=device)
        simple = [
            case.error(interpolation.spatial(Y, mask)),
            case.error(interpolation.along_tubes(Y, mask)),
            case.error(ts.complete(tensor, mask).X),
        ]
        ours = case.error(ts.impute(tensor, mask).X)
        ratios.append(ours / min(simple))
        observed = f"{case.share:.0%} of {case.pattern}"
        yield case.name, observed, *simple, *_tensorly_errors(case, Y, mask), ours, ratios[-1]
    yield "Geometric mean", *[""] * (len(_HEADER) - 2), geometric_mean(ratios)


def _tensorly_errors(case: Case, Y: np.ndarray, mask: np.ndarray) -> tuple[float, float]:
    scale = np.abs(Y).max()
    start, weights = np.where(mask, Y, Y[mask].mean()) / scale, mask.astype(float)

    def error(X: np.ndarray) -> float:
        return case.error(np.where(mask, Y, scale * X))

    models = (
        parafac(start, rank, init="random", mask=weights, random_state=0) for rank in _CP_RANKS
    )
    low_rank = robust_pca(Y / scale, mask=weights, verbose=0)[0]
    return min(error(cp_to_tensor(model)) for model in models), error(low_rank)
