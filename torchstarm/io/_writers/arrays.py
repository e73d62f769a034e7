"""NumPy's, torch's and MATLAB's own files."""

from pathlib import Path

import numpy as np
import torch

from torchstarm._memory import format_bytes
from torchstarm.io._writers.request import Request, Writer

_LARGEST_MAT = 2**31


# Given a name, NumPy and SciPy would add their own extension to one in upper case.
def _write_npy(request: Request, array: np.ndarray, path: Path) -> None:
    with path.open("wb") as file:
        np.save(file, array)


def _write_npz(request: Request, array: np.ndarray, path: Path) -> None:
    with path.open("wb") as file:
        np.savez_compressed(file, tensor=array)


def _write_mat(request: Request, array: np.ndarray, path: Path) -> None:
    from scipy.io import savemat

    with path.open("wb") as file:
        savemat(file, {"tensor": array})


def _write_pt(request: Request, array: np.ndarray, path: Path) -> None:
    with path.open("wb") as file:
        torch.save(torch.from_numpy(array.copy()), file)


def _too_large_for_mat(request: Request, array: np.ndarray) -> str | None:
    if array.nbytes >= _LARGEST_MAT:
        return f"a .mat file holds less than 2 GiB, got {format_bytes(array.nbytes)}"
    return None


NPY = Writer((".npy",), _write_npy)
NPZ = Writer((".npz",), _write_npz)
PT = Writer((".pt",), _write_pt)
MAT = Writer((".mat",), _write_mat, obstacle=_too_large_for_mat)
