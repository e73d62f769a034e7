"""`complete` and `separate` for a table in a file."""

from argparse import Namespace
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import torchstarm as ts
from torchstarm._files import atomic_writes
from torchstarm.cli import _reading, _report, _solving, _writing
from torchstarm.cli._report import Report
from torchstarm.cli._tables import findings
from torchstarm.cli._tables.reading import read
from torchstarm.io._tables.files import TableFile, check_table_output, table_suffix, write_table


def is_table(path: Path) -> bool:
    return bool(table_suffix(path))


def complete(arguments: Namespace) -> Report:
    ends = () if arguments.interval is None else ("low", "high")
    paths = {"output": arguments.output, **{end: _beside(arguments.output, end) for end in ends}}
    outputs = _outputs(arguments, paths)
    source, frame = read(arguments)
    solve = _solver(arguments, ts.impute if arguments.auto else ts.complete, "smooth", "noise")
    result, seconds = _solving.timed(solve, frame)
    _reading.warn_if_whole(arguments, findings.observed_share(result))

    bounds = result.interval(arguments.interval) if ends else ()
    tables = dict(zip(paths, map(result.to_pandas, (result.X, *bounds)), strict=True))
    defused = _save(arguments, paths, tables, source, frame)
    if outputs.wants_plot:
        outputs.save_plot(findings.picture(result, *tables.values()))
    if arguments.auto:
        found = _report.fields(result, "settings", "validation_error") | findings.of_impute(result)
    else:
        found = _report.certificate(result)
        if arguments.estimate and arguments.time_limit is None and arguments.max_iter is None:
            found |= findings.of_trial(result, solve)
    return findings.of_table(source, result) | found | _ending(seconds, outputs, defused)


def separate(arguments: Namespace) -> Report:
    sparse = arguments.sparse or _beside(arguments.output, "sparse")
    paths = {"output": arguments.output, "sparse": sparse}
    outputs = _outputs(arguments, paths)
    source, frame = read(arguments)
    result, seconds = _solving.timed(_solver(arguments, ts.robust_pca, "weight"), frame)

    tables = {"output": result.to_pandas(), "sparse": result.to_pandas(result.sparse)}
    defused = _save(arguments, paths, tables, source, frame)
    if outputs.wants_plot:
        outputs.save_plot(findings.picture(result, tables["output"]))
    found = _report.certificate(result)
    return findings.of_table(source, result) | found | _ending(seconds, outputs, defused)


def _beside(path: Path, tag: str) -> Path:
    suffix = table_suffix(path)
    return path.with_name(f"{path.name.removesuffix(suffix)}-{tag}{suffix}")


def _outputs(arguments: Namespace, paths: dict[str, Path]) -> _writing.Outputs:
    for path in paths.values():
        check_table_output(path)
    return _writing.Outputs.of(arguments, **{k: v for k, v in paths.items() if k != "output"})


def _solver(arguments: Namespace, function: Callable[..., Any], *options: str) -> partial[Any]:
    keywords = _solving.options(arguments, "dims", "leave_unobserved", *options)
    if arguments.transform is not None:
        names, device = _reading.transform_names(arguments), _reading.device(arguments)
        factors = tuple(_reading.stated_transform(name, device) for name in names)
        if any(factor is None for factor in factors):
            raise ValueError("--transform data is not for tables; --auto fits transforms to them")
        keywords["M"] = factors if len(factors) > 1 else factors[0]
    return partial(function, **keywords)


def _save(
    arguments: Namespace,
    paths: dict[str, Path],
    tables: dict[str, Any],
    source: TableFile,
    before: Any,
) -> int:
    """How many cells had to be kept from running as formulas."""
    with atomic_writes(list(paths.values()), overwrite=arguments.force) as temporaries:
        pairs = zip(temporaries, tables.values(), strict=True)
        return max(write_table(path, source, table, before) for path, table in pairs)


def _ending(seconds: float, outputs: _writing.Outputs, defused: int) -> Report:
    words = f"{defused} kept as text by an apostrophe, since a spreadsheet would run them"
    return {"seconds": seconds} | outputs.report() | ({"formula_cells": words} if defused else {})
