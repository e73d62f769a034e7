"""The table that the options lead to."""

from argparse import Namespace
from typing import Any

import numpy as np

from torchstarm._warnings import warn
from torchstarm.cli import _reading
from torchstarm.io._tables.files import TableFile, open_table

_NOT_FOR_TABLES = ("key", "shape", "order", "mask", "mask_key", "memory", "batch_dims")
_USUAL_CODES = (-999, -9999, -99999, -999.9, -9999.9, -99.9, -99.99, -999.25)


def read(arguments: Namespace) -> tuple[TableFile, Any]:
    """The file, and its table with holes where it has the code of `--missing`."""
    _check_options(arguments)
    source = open_table(arguments.input, arguments.date_format, arguments.decimal)
    frame, code, has_code = source.frame.copy(), _reading.code(arguments), False
    for n, (name, column) in enumerate(source.frame.items()):
        if column.dtype.kind not in "iuf":
            continue
        stored = getattr(column.dtype, "numpy_dtype", column.dtype)
        values = column.to_numpy(stored if stored.kind == "f" else float, na_value=np.nan)
        if code is not None and (values == code).any():
            frame.isetitem(n, column.mask(values == code))
            has_code = True
        elif (least := np.fmin.reduce(values, initial=np.inf)) in np.array(
            _USUAL_CODES, values.dtype
        ):
            warn(f"column {name!r} has {least:g}; if that means missing, pass --missing {least:g}")
    _reading.check_holes(arguments, has_code, observed=1)
    return source, frame


def _check_options(arguments: Namespace) -> None:
    for name in _NOT_FOR_TABLES:
        if getattr(arguments, name, None) is not None:
            raise ValueError(
                f"--{name.replace('_', '-')} is not for tables, and {arguments.input} is one"
            )
    if arguments.job.group is not None or arguments.device != "cpu":
        raise ValueError("a table is worked on in one process, on the CPU")
