"""The files that a command writes, checked before its work starts."""

import math
from argparse import Namespace
from collections.abc import Callable, Collection, Iterable
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from torch import Tensor

from torchstarm._files import atomic_write, check_writable
from torchstarm.cli._report import Report
from torchstarm.io._arrays import to_numpy
from torchstarm.io._formats import VIDEOS, suffix_of
from torchstarm.io._save import can_imitate, check_savable, write
from torchstarm.io._source import Source
from torchstarm.io._writers import writer_for
from torchstarm.io._writers.request import Request

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PICTURE_FORMATS = (".png", ".pdf", ".svg", ".jpg", ".jpeg")


# Puts a tensor in the layout of the input, and is told whether its file imitates the input's.
_Restore: TypeAlias = Callable[[Tensor, bool], np.ndarray]


def _as_it_is(X: Tensor, as_stored: bool) -> np.ndarray:
    return to_numpy(X)


def beside(path: Path, tag: str, suffix: str | None = None) -> Path:
    """`out-tag.npy` for `out.npy`."""
    cut = len(path.name) - len(suffix_of(path))
    return path.parent / f"{path.name[:cut]}-{tag}{suffix or path.name[cut:]}"


class Outputs:
    """Paths by their name in the report. The one named `plot` is a picture."""

    def __init__(self, force: bool, **paths: Path | None) -> None:
        self._force = force
        self._requests: dict[str, Request] = {}
        self._restore: _Restore = _as_it_is
        self._paths = {name: path for name, path in paths.items() if path is not None}
        for path in self._paths.values():
            check_writable(path, overwrite=force, how="--force")
        _check_distinct(self._paths.values(), self._paths)
        if self.wants_plot and self._paths["plot"].suffix.lower() not in _PICTURE_FORMATS:
            formats = " ".join(_PICTURE_FORMATS)
            raise ValueError(f"cannot draw {self._paths['plot']}: use one of {formats}")

    @classmethod
    def of(cls, arguments: Namespace, **others: Path) -> "Outputs":
        output, plot = arguments.output, arguments.plot
        plot = beside(output, "plot", ".png") if plot is True else plot
        return cls(arguments.force, output=output, **others, plot=plot)

    @property
    def wants_plot(self) -> bool:
        return "plot" in self._paths

    def prepare(
        self,
        arguments: Namespace,
        source: Source | None,
        sample: Tensor,
        restore: _Restore = _as_it_is,
    ) -> None:
        """Take what each format can from `source`. Raise unless it can hold such as `sample`."""
        code, self._restore = getattr(arguments, "missing", None), restore
        for name, path in self._paths.items():
            if name == "plot":
                continue
            like = source if source is not None and can_imitate(path, source) else None
            # Parts must add up, and bounds must bound, so only a video rounds them.
            is_part = arguments.command == "separate" or name != "output"
            exact = arguments.exact or (is_part and suffix_of(path) not in VIDEOS)
            missing = None if code is None or math.isnan(code) else code
            request = Request(path, like, exact, arguments.gains, name == "sparse", missing)
            self._requests[name] = request
            check_savable(request, self._array(request, sample))
        files = [
            path for one in self._requests.values() for path in writer_for(one.path).files(one)
        ]
        for path in files:
            check_writable(path, overwrite=self._force, how="--force")
        _check_distinct(files, self._requests)

    def save(self, **tensors: Tensor) -> None:
        requests = [self._requests[name] for name in tensors]
        contents = zip(requests, map(self._array, requests, tensors.values()), strict=True)
        write(list(contents), overwrite=self._force)

    def save_plot(self, figure: "Figure") -> None:
        with atomic_write(self._paths["plot"], overwrite=self._force) as temporary:
            figure.savefig(temporary, dpi=150)

    def report(self) -> Report:
        report = {name: str(path) for name, path in self._paths.items()}
        output = self._requests.get("output")
        return report | ({"kept": kept} if output and (kept := _kept(output)) else {})

    def _array(self, request: Request, X: Tensor) -> np.ndarray:
        array = self._restore(X, bool(_kept(request)))
        # Cells that were left alone get `--missing` back, here unless the writer knows of codes.
        has_codes = request.like is not None and writer_for(request.path).has_codes(request.like)
        if request.missing is None or has_codes:
            return array
        return np.where(np.isnan(array), 0 if request.is_difference else request.missing, array)


def _kept(request: Request) -> str:
    keeps = writer_for(request.path).keeps
    return keeps(request.like) if keeps and request.like else ""


def _check_distinct(paths: Collection[Path], names: Iterable[str]) -> None:
    if len({path.resolve() for path in paths}) < len(paths):
        raise ValueError(f"the {' and the '.join(names)} must be different files")
