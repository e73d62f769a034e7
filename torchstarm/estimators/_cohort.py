"""Arrays and tables as `(subjects, features, times)`."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchstarm._labels.labels import is_pandas
from torchstarm._warnings import withholding

_FORMS = (
    "an array (subjects, features, times), a long table with a row per subject and time, or a "
    "wide table with a row per subject and the columns (feature, time)"
)


class Cohort(NamedTuple):
    """`values` are in double precision with NaN in the gaps, and may be the user's own memory.

    Attributes:
        dtype: that of the results.
        subjects, features, times: each a pandas Index, or None for an array.
        keys: the names of a long table's subject and time, where it has both.
    """

    values: Tensor
    dtype: Any = np.float64
    subjects: Any = None
    features: Any = None
    times: Any = None
    keys: tuple[Any, Any] | None = None

    def aligned(self, features: Any, times: Any) -> "Cohort":
        """With these features and times in this order, and gaps where it has none."""
        if len(unknown := self.times[times.get_indexer(self.times) < 0]):
            raise ValueError(f"X has the times {list(unknown)}, but the fit had only {list(times)}")
        rows, columns = self.features.get_indexer(features), self.times.get_indexer(times)
        padded = torch.nn.functional.pad(self.values, (0, 1, 0, 1), value=torch.nan)
        return self._replace(values=padded[:, rows][..., columns], features=features, times=times)

    def as_long_table(self, values: np.ndarray) -> Any:
        import pandas as pd

        index = pd.MultiIndex.from_product([self.subjects, self.times])
        return pd.DataFrame(values.swapaxes(1, 2).reshape(len(index), -1), index, self.features)


def read(X: Any, dims: Any, features: Any = None) -> Cohort:
    """`features` are those that a table must have, if they are known."""
    if not is_pandas(X):
        return _from_array(X)
    frame = X.to_frame() if X.ndim == 1 else X
    if features is not None:
        names = frame.columns.get_level_values(0)
        if len(lacking := features[~features.isin(names)]):
            raise ValueError(f"X lacks the features {list(lacking)}, which the fit had")
    return _from_wide(frame) if frame.columns.nlevels == 2 else _from_long(frame, dims)


def as_doubles(X: Any, name: str) -> tuple[Tensor, Any]:
    """Real numbers with NaN where they are masked, and the dtype that results should have."""
    if isinstance(X, Tensor):
        X = X.detach().cpu()
        X = (X.float() if X.dtype == torch.bfloat16 else X.resolve_conj()).numpy()
    array = np.asanyarray(X)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must hold real numbers, got {type(X).__name__} of {array.dtype}")
    dtype = np.float32 if array.dtype.kind == "f" and array.itemsize <= 4 else np.float64
    array = np.ma.filled(array.astype(np.float64, copy=False), np.nan)
    if np.isinf(array).any():
        raise ValueError(f"{name} has infinite values; a missing one is marked by NaN")
    return torch.from_numpy(np.require(array, requirements=["C", "W"])), dtype


def _from_array(X: Any) -> Cohort:
    values, dtype = as_doubles(X, "X")
    if values.ndim != 3 or not values.numel():
        raise ValueError(f"X must be {_FORMS}, got shape {tuple(values.shape)}")
    return Cohort(values, dtype)


def _from_long(frame: Any, dims: Any) -> Cohort:
    from torchstarm._labels.tables import Table

    if dims is not None and (isinstance(dims, str) or len(dims) != 2):
        raise ValueError(f"dims must name the subject and then the time, got {dims!r}")
    with withholding(UserWarning):  # a few subjects may well lack a feature
        table = Table.of(frame, dims)
    if len(table.keys) != 2:
        raise ValueError(
            f"X must be {_FORMS}. Its rows are told apart by "
            f"{[key.values.name or 'the index' for key in table.keys]}: "
            "name the subject and the time with dims, and drop any other index"
        )
    values, keys, ticks = table.values, table.keys, table.ticks[-2:]
    values = values if table.has_features else values[None]
    if dims is None and keys[0].is_time and not keys[1].is_time:
        values, keys, ticks = values.swapaxes(1, 2), keys[::-1], ticks[::-1]
    subjects, names = keys[0].values.unique(), (keys[0].values.name, keys[1].values.name)
    rows = torch.from_numpy(values.swapaxes(0, 1)[ticks[0].get_indexer(subjects)]).contiguous()
    features = frame.columns[table.features]
    return Cohort(rows, np.float64, subjects, features, ticks[1], None if None in names else names)


def _from_wide(frame: Any) -> Cohort:
    """Its columns are the rows of a long table, whose keys are put in order in the same way."""
    import pandas as pd

    numbers = frame.select_dtypes(["number", "bool"])
    if numbers.empty:
        raise ValueError(f"X has no numbers: its shape is {frame.shape}")
    values = as_doubles(numbers.to_numpy(np.float64, na_value=np.nan), "X")[0]
    places = pd.DataFrame({"place": range(values.shape[1])}, numbers.columns.set_names([0, 1]))
    layout = _from_long(places, (0, 1))
    padded = torch.nn.functional.pad(values, (0, 1), value=torch.nan)
    values = padded[:, layout.values[:, 0].nan_to_num(-1).long()]
    features, times = map(pd.Index.rename, (layout.subjects, layout.times), frame.columns.names)
    return Cohort(values, np.float64, frame.index, features, times)
