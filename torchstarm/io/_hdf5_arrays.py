"""One array in an HDF5 file: a dataset, or the group in which MATLAB keeps a sparse matrix."""

import contextlib
import os
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from torchstarm.io import _cf
from torchstarm.io._variable import MATLAB_DTYPES, UnreadableError, Variable, is_numeric, require


def is_array(h5py: ModuleType, node: Any) -> bool:
    if isinstance(node, h5py.Dataset):
        return not h5py.check_ref_dtype(node.dtype)
    return isinstance(node, h5py.Group) and "MATLAB_sparse" in node.attrs


def describe(node: Any, *, from_matlab: bool) -> Variable | None:
    """None if it does not hold numbers."""
    if "MATLAB_sparse" in node.attrs:
        return _sparse(node)
    dtype = _dtype(node, node)
    if dtype is None or node.shape is None:
        return None
    if from_matlab:
        read = _later(node, lambda dataset: _values(dataset, dtype).T)
        return Variable(node.shape[::-1], dtype, read, "F")

    def decoded(dataset: Any) -> np.ndarray:
        where = f"{dataset.file.filename}, {dataset.name}"
        return _cf.decode(_values(dataset, dtype), dataset.attrs, where)

    return Variable(node.shape, _cf.decoded_dtype(dtype, node.attrs), _later(node, decoded), "C")


def _sparse(group: Any) -> Variable | None:
    """Compressed columns. A matrix of zeros has neither `data` nor `ir`."""
    shape = (int(np.ravel(group.attrs["MATLAB_sparse"])[0]), group["jc"].size - 1)
    dtype = _dtype(group, group.get("data", np.empty(0)))
    if dtype is None:
        return None

    def dense(group: Any) -> np.ndarray:
        matrix = np.zeros(shape, dtype)
        counts = np.diff(group["jc"][...].ravel().astype(np.int64))
        if stored := counts.sum():  # the arrays may have room to spare
            rows, columns = group["ir"][...].ravel(), np.repeat(np.arange(shape[1]), counts)
            matrix[rows[:stored], columns] = _values(group["data"], dtype).ravel()[:stored]
        return matrix

    return Variable(shape, dtype, _later(group, dense), "F")


def _dtype(node: Any, data: Any) -> np.dtype | None:
    kind = node.attrs.get("MATLAB_class", "double")
    kind = kind.decode() if isinstance(kind, bytes) else kind
    if kind not in MATLAB_DTYPES or "MATLAB_empty" in node.attrs:
        return None
    if data.dtype.names == ("real", "imag"):
        return np.result_type(data.dtype["real"], np.complex64)
    if kind == "logical":
        return np.dtype(bool)
    return data.dtype if is_numeric(data.dtype) else None


def _values(dataset: Any, dtype: np.dtype) -> np.ndarray:
    if dataset.is_virtual:
        _check_sources(dataset)
    array = dataset[...]
    if array.dtype.names:
        array = array["real"] + 1j * array["imag"]
    return array.astype(dtype, copy=False)


def _check_sources(dataset: Any) -> None:
    """HDF5 fills in, without a word, the part of a virtual dataset whose source is gone."""
    path = Path(dataset.file.filename)
    prefixes = os.environ.get("HDF5_VDS_PREFIX", "").replace("${ORIGIN}", str(path.parent))
    folders = [path.parent, path.resolve().parent, *map(Path, prefixes.split(os.pathsep))]
    for file, name in {(one.file_name, one.dset_name) for one in dataset.virtual_sources()}:
        if "%" in file + name:
            continue  # a pattern, for as many sources as there are
        places = [folder / part for part in (file, Path(file).name) for folder in folders]
        if not any(_holds(place, name) for place in ([path] if file == "." else places)):
            raise UnreadableError(
                f"{path}: {dataset.name} takes values from {name} in {file}, which cannot be opened"
            )


def _holds(path: Path, name: str) -> bool:
    with contextlib.suppress(OSError), _opened(path) as file:
        return name in file
    return False


def _later(node: Any, read: Callable[[Any], np.ndarray]) -> Callable[[], np.ndarray]:
    """`read` for when the file has been closed. A link may have led to another file."""
    path, reference = Path(node.file.filename), node.ref

    def reopen_and_read() -> np.ndarray:
        with _opened(path) as file:
            return read(file[reference])

    return reopen_and_read


def _opened(path: Path) -> Any:
    return require("h5py", path).File(path, "r")
