"""A Parquet file. It is written back with its schema, metadata and compression."""

from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from torchstarm._memory import check_declared_size

# Bytes of memory for a cell, in all the copies on its way.
_CELL = 64


class Parquet:
    """The Arrow table, and the `frame` that it holds."""

    def __init__(self, path: Path) -> None:
        try:
            with pq.ParquetFile(path) as file:
                found = file.metadata
                check_declared_size(_CELL * found.num_rows * found.num_columns, f"reading {path}")
                self._table = file.read()
        except (pa.ArrowException, OSError) as error:
            raise ValueError(f"cannot read {path} as Parquet: {error}") from None
        has_chunks = found.num_row_groups and found.num_columns
        used = found.row_group(0).column(0).compression if has_chunks else "UNCOMPRESSED"
        self._compression = used if used in ("SNAPPY", "GZIP", "BROTLI", "ZSTD", "LZ4") else "NONE"
        self.notes = ["Parquet"]

        of_index = (self._table.schema.pandas_metadata or {}).get("index_columns", [])
        self._fields = [
            n for n, name in enumerate(self._table.column_names) if name not in of_index
        ]
        self.frame: pd.DataFrame = self._table.to_pandas()
        for k, n in enumerate(self._fields):
            column = self._table.column(n)
            if pa.types.is_decimal(column.type):
                self.frame.isetitem(k, column.cast(pa.float64(), safe=False).to_numpy())
            elif pa.types.is_integer(column.type):  # pandas would make floats of those with nulls
                self.frame.isetitem(k, pd.arrays.ArrowExtensionArray(column))

    def write(self, path: Path, frame: pd.DataFrame, before: pd.DataFrame) -> int:
        """Write the numbers in which `frame` differs from `before`. No cell can be a formula."""
        table = self._table
        for k, n in enumerate(self._fields):
            new, old, field = frame.iloc[:, k], before.iloc[:, k], table.field(n)
            if new.dtype.kind not in "iuf" or new.equals(old):
                continue
            values = pa.array(new, from_pandas=True)
            if pa.types.is_decimal(field.type):
                is_same = pa.array(np.asarray(new == old))
                values = pc.if_else(is_same, table.column(n), values.cast(field.type, safe=False))
            table = table.set_column(n, field.with_type(values.type), values)
        if not table.schema.equals(self._table.schema):  # pandas would convert to the old types
            table = pa.Table.from_pandas(frame)
        pq.write_table(table, path, compression=self._compression)
        return 0
