"""What lets a result give its answer back with the labels of the input."""

import copy
from collections.abc import Callable
from typing import Any, ClassVar, Self, TypeAlias

from torch import Tensor

from torchstarm._inputs import TensorLike, as_floating
from torchstarm._labels.labels import is_pandas

_Map: TypeAlias = Callable[[Tensor], Tensor]


class Labelled:
    """A result that remembers the labels of its input, if that had any."""

    # The field that estimates the data, and the tensors that are in its units but have no level.
    _ANSWER: ClassVar[str] = "X"
    _DIFFERENCES: ClassVar[tuple[str, ...]] = ()
    _labels: Any = None

    def to_pandas(self, X: TensorLike | None = None) -> Any:
        """The answer as a table with the index, columns and order of the input.

        Args:
            X: another tensor of the answer's shape to label instead, such as a bound.
        """
        restored = self._restored(X, "to_pandas")
        if is_pandas(restored):
            return restored
        if hasattr(restored, "data_vars"):
            return restored.to_dataframe()
        return restored.to_pandas() if restored.ndim <= 2 else restored.to_series()

    def to_xarray(self, X: TensorLike | None = None) -> Any:
        """The answer as an array with the dimensions, coordinates and attributes of the input.

        Args:
            X: another tensor of the answer's shape to label instead, such as a bound.
        """
        restored = self._restored(X, "to_xarray")
        return restored.to_xarray() if is_pandas(restored) else restored

    def _restored(self, X: TensorLike | None, method: str) -> Any:
        if self._labels is None:
            raise TypeError(
                f"{method} needs labels, but Y was a plain array; pass a pandas or xarray object"
            )
        answer = getattr(self, self._ANSWER)
        X = answer if X is None else as_floating(X, "X")
        if X.shape != answer.shape:
            raise ValueError(f"X must have shape {tuple(answer.shape)}, got {tuple(X.shape)}")
        return self._labels.unfold(X.numpy(force=True).reshape(self._labels.values.shape))

    def _mapped(self, of_answer: _Map, of_difference: _Map) -> Self:
        """A copy with the maps applied to the fields that are in the units of the data."""
        maps = {self._ANSWER: of_answer, **dict.fromkeys(self._DIFFERENCES, of_difference)}
        fields = {name: getattr(self, name) for name in maps}
        return self._with(**{name: maps[name](X) for name, X in fields.items() if X is not None})

    def _with(self, **attributes: Any) -> Self:
        result = copy.copy(self)
        vars(result).update(attributes)  # results are frozen
        return result
