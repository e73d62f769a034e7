"""Keeping the observed values: a least squares problem for the holes of each tube."""

from collections.abc import Callable
from typing import ClassVar, Self

from torch import Tensor

from torchstarm.recovery._models.exact import Exact
from torchstarm.recovery._splittings._fits.fit import TubeFit
from torchstarm.recovery._splittings._fits.frames import Frames


class ExactFit(TubeFit):
    """Removes a share of each coordinate of the misfit: all of it, if it moves observed values."""

    per_item: ClassVar[tuple[str, ...]] = ("term", "_frames", "_lost")
    may_be_shared = ("_lost",)
    _needs_gains = False

    def __init__(self, term: Exact, root: Tensor, axes: tuple[int, ...]) -> None:
        super().__init__(term, root, axes)
        self._frames = Frames(term, root, self._inverse, self._needs_gains)
        self._lost = self._frames.gains
        self._level: Callable[[Tensor], Tensor] | None = None

    def select(self, index: Tensor | slice) -> Self:
        chosen = super().select(index)
        chosen._level = None
        return chosen

    def prox(self, X: Tensor, tau: Tensor) -> Tensor:
        return self.nearest(X)

    def nearest(self, X: Tensor) -> Tensor:
        return X - self._frames.tensor(self._pull(self._misfit(X)))

    def feasible(self, X: Tensor, reflected: Tensor, tau: Tensor) -> Tensor:
        return self.nearest(X)

    def linearised(self, X: Tensor, tau: Tensor) -> TubeFit:
        self.term = self.term.with_data(X.new_zeros(()).expand_as(X))
        return self

    def _misfit(self, X: Tensor) -> Tensor:
        return self._frames.coordinates(X - self.term.Y)

    def _pull(self, misfit: Tensor) -> Tensor:
        if not self.axes:
            return self._lost * misfit
        self._level = self._level or self._frames.leveller(self._lost, self.axes)
        return self._lost * (misfit - self._level(self._lost * misfit))
