"""`torchstarm demo`: a completion and its picture."""

import itertools
import math
import os
from argparse import Namespace
from functools import partial
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

import torchstarm as ts
from torchstarm._warnings import warn
from torchstarm.cli import _pictures, _reading, _report, _solving, _writing
from torchstarm.cli._usage.commands import DEMO_PICTURE

_OBSERVED = 0.25


def run(arguments: Namespace) -> _report.Report:
    picture = arguments.output or (DEMO_PICTURE if arguments.force else _unused(DEMO_PICTURE))
    outputs = _writing.Outputs(arguments.force, plot=picture)
    device = _reading.device(arguments)
    name, scene = _scene()
    truth = _reading.on_device(scene, device)
    n1, n2, n3 = truth.shape
    shuffled = np.random.default_rng(0).permutation(n1 * n2).reshape(n1, n2, 1)
    hidden = torch.as_tensor(shuffled >= _OBSERVED * n1 * n2, device=device)
    Y = truth.masked_fill(hidden, math.nan)

    options = _solving.options(arguments)
    plain, seconds = _solving.timed(ts.complete, Y, **options)
    chosen, impute_seconds = _solving.timed(ts.impute, Y, **options)
    fills = {"complete": plain.X, "impute": chosen.X}
    errors = {call: float((X - truth).norm() / truth.norm()) for call, X in fills.items()}

    panels = {f"{call}: error {errors[call]:.3f}": X for call, X in fills.items()}
    figure = _pictures.overview(
        {"original": truth, "observed": Y, **panels},
        partial(ts.plot.error_per_slice, fills, truth),
        index=n3 // 7,
    )
    figure.suptitle(f"{name} from {_OBSERVED:.0%} of its pixels, with relative errors")
    outputs.save_plot(figure)
    return {
        "data": name,
        "shape": truth.shape,
        "observed": _reading.observed_share(Y),
        **_report.certificate(plain),
        "relative_error": errors["complete"],
        "seconds": seconds,
        "impute_settings": chosen.settings,
        "impute_relative_error": errors["impute"],
        "impute_seconds": impute_seconds,
        **outputs.report(),
    }


def _scene() -> tuple[str, Tensor]:
    try:
        return "Indian Pines", ts.datasets.indian_pines()
    except ImportError as error:
        warn(f"using a generated scene. {error}")
        return "A generated scene", ts.datasets.generated_scene()


def _unused(path: Path) -> Path:
    numbered = (_writing.beside(path, str(number)) for number in itertools.count(2))
    return next(one for one in itertools.chain([path], numbered) if not os.path.lexists(one))
