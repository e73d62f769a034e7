"""Series in time in a NetCDF file, which `impute` folds by their periods as it does a table."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchstarm.cli import _report
from torchstarm.cli._data import Data
from torchstarm.cli._report import Report
from torchstarm.cli._tables import findings
from torchstarm.io._netcdf import times_of


def labelled(data: Data) -> Any:
    """A `DataArray` with dates, if the data is one series or several side by side; else None."""
    variable, Y = data.source.variable, data.Y
    if len(variable.dims) > 2 or variable.time is None or Y.device.type != "cpu":
        return None
    if (times := times_of(data.source.path, data.source.name, variable.time)) is None:
        return None
    import xarray

    values = Y.numpy().reshape(Y.shape[: len(data.names)])
    return xarray.DataArray(values, {variable.time: times}, data.names)


def left_along(data: Data) -> Any:
    return [data.names[axis] for axis in data.unobserved_along()] or False


def unfolded(result: Any, X: Tensor) -> Tensor:
    values = np.ascontiguousarray(result.to_xarray(X))
    return torch.from_numpy(values.reshape(len(values), -1, 1))


def report(result: Any) -> Report:
    labels = result._labels
    sizes = " x ".join(
        f"{size} {name}" for size, name in zip(labels.values.shape, labels.axes, strict=True)
    )
    found = _report.fields(result, "settings", "validation_error") | findings.of_impute(result)
    return {"arranged": f"{sizes} as one tensor", "shape": result.X.shape, **found}
