"""The files that a command writes, checked before its work starts."""

from argparse import Namespace
from pathlib import Path
from typing import TYPE_CHECKING

from torch import Tensor

import torchstarm as ts
from torchstarm._files import atomic_write, check_writable
from torchstarm.cli._report import Report
from torchstarm.io._formats import suffix_of
from torchstarm.io._save import check_savable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PICTURE_FORMATS = (".png", ".pdf", ".svg", ".jpg", ".jpeg")


def beside(path: Path, tag: str, suffix: str | None = None) -> Path:
    """`out-tag.npy` for `out.npy`."""
    cut = len(path.name) - len(suffix_of(path))
    return path.parent / f"{path.name[:cut]}-{tag}{suffix or path.name[cut:]}"


class Outputs:
    """Paths by their name in the report. The one named `plot` is a picture."""

    def __init__(self, force: bool, **paths: Path | None) -> None:
        self._force = force
        self._paths = {name: path for name, path in paths.items() if path is not None}
        for path in self._paths.values():
            check_writable(path, overwrite=force, how="--force")
        if len({path.resolve() for path in self._paths.values()}) < len(self._paths):
            raise ValueError(f"the {' and the '.join(self._paths)} must be different files")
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

    def check_formats(self, like: Tensor) -> None:
        """Raise unless each file can hold a tensor such as `like` with its holes filled."""
        for name, path in self._paths.items():
            if name != "plot":
                check_savable(path, like.nan_to_num())

    def save(self, **tensors: Tensor) -> None:
        for name, tensor in tensors.items():
            ts.io.save(self._paths[name], tensor, overwrite=self._force)

    def save_plot(self, figure: "Figure") -> None:
        with atomic_write(self._paths["plot"], overwrite=self._force) as temporary:
            figure.savefig(temporary, dpi=150)

    def report(self) -> Report:
        return {name: str(path) for name, path in self._paths.items()}
