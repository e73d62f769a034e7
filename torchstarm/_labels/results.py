"""What lets a result give its answer back with the labels of the input."""

from typing import Any, ClassVar

from torchstarm._inputs import TensorLike, as_floating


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
        return self._labels.as_pandas(restored)

    def to_xarray(self, X: TensorLike | None = None) -> Any:
        """The answer as an array with the dimensions, coordinates and attributes of the input.

        Args:
            X: another tensor of the answer's shape to label instead, such as a bound.
        """
        restored = self._restored(X, "to_xarray")
        return self._labels.as_xarray(restored)

    def _restored(self, X: TensorLike | None, method: str) -> Any:
        if self._labels is None:
            raise TypeError(
                f"{method} needs labels, but Y was a plain array; pass a pandas or xarray object"
            )
        answer = getattr(self, self._ANSWER)
        X = answer if X is None else as_floating(X, "X")
        if X.shape != answer.shape:
            raise ValueError(f"X must have shape {tuple(answer.shape)}, got {tuple(X.shape)}")
        return self._labels.unfold(X.numpy(force=True))
