"""One command takes a table with gaps, and writes it back as it was."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.labels.series import hourly, with_holes
from torchstarm.cli import main

TRUTH = hourly("2024-01-09 07:00", 150).assign(share=lambda frame: 1000 * frame["share"]).round(2)
HOLED = with_holes(TRUTH)
GERMAN = {"sep": ";", "decimal": ",", "encoding": "utf-16"}


@pytest.fixture(autouse=True)
def _in_a_folder_with_a_table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    HOLED.to_csv("in.csv")


def read(path, **dialect):
    return pd.read_csv(path, index_col=0, **dialect).set_axis(TRUTH.index)


def expected_error(found):
    return float(found["expected_error"].split()[1])


def true_error(filled):
    return np.sqrt(np.nanmean(((filled - TRUTH) / TRUTH.std()).where(HOLED.isna()) ** 2))


def test_a_plain_completion_says_how_good_it_is_likely_to_be(report):
    HOLED.fillna(-999).to_parquet("in.parquet")
    found = report("complete in.parquet -o out.parquet --missing -999 --transform dft")
    assert found["status"] == "optimal"
    assert found["observed"] == pytest.approx(HOLED.notna().mean(axis=None))
    assert 0.3 < expected_error(found) / true_error(pd.read_parquet("out.parquet")) < 3


def test_a_long_table_keeps_its_rows(report):
    long = HOLED.reset_index().melt("time").sample(frac=1, random_state=0)
    long.to_csv("long.csv.gz", index=False)
    found = report("complete long.csv.gz -o out.csv --dims variable time --no-estimate")
    assert found["shape"] == [3, 150]
    filled = pd.read_csv("out.csv")
    assert list(filled["variable"]) == list(long["variable"])
    assert filled["value"].notna().all()


@pytest.mark.slow
def test_the_separated_parts_add_up(report):
    report("separate in.csv -o low.csv.gz --plot")
    total = read("low.csv.gz") + read("low-sparse.csv.gz")
    assert (total - HOLED).abs().max(axis=None) < 1e-4
    assert total.notna().all(axis=None)


def test_a_code_that_was_not_declared_draws_a_warning(capsys):
    HOLED.fillna(-9999).to_csv("coded.csv")
    assert main(["complete", "coded.csv", "-o", "out.csv"]) == 0
    assert "pass --missing -9999" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("in.csv -o out.npy", "cannot write a table to out.npy"),
        ("in.csv -o in.csv", "already exists"),
        ("absent.csv -o out.csv", "does not exist"),
        ("in.csv -o out.csv --mask in.csv", "--mask is not for tables"),
        ("in.csv -o out.csv --dims site", "'site'"),
        ("in.csv -o out.csv --date-format british", "--date-format must be"),
        ("twice.csv -o out.csv", "duplicate key: more than one row has time 2024-01-09 08:00"),
        ("slashes.csv -o out.csv", "--date-format dayfirst"),
    ],
)
def test_a_mistake_is_one_line_and_writes_nothing(capsys, options, message):
    HOLED.iloc[[0, 1, 1, 2]].to_csv("twice.csv")
    HOLED.iloc[:50].to_csv("slashes.csv", date_format="%d/%m/%Y %H:%M")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert main(["complete", *options.split()]) == 1
    assert message in capsys.readouterr().err
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


@pytest.mark.slow
def test_auto_fills_a_german_export_and_bounds_its_estimates(report):
    HOLED.assign(note="=1+1").to_csv("de.csv", date_format="%d.%m.%Y %H:%M", **GERMAN)
    found = report("complete de.csv -o out.csv --auto --interval 0.9 --plot")
    assert found["read"] == "150 rows, semicolons, utf-16-le, decimal commas, dates day first"
    assert found["arranged"] == "column (3) x time of day (24) x day (7)"
    assert (
        found["columns"] == "numbers in kelvin, pascals, share; keyed by time; passed through note"
    )
    assert found["formula_cells"].startswith("150 ")
    low, filled, high = (
        read(f"out{end}.csv", **GERMAN)[TRUTH.columns] for end in ("-low", "", "-high")
    )
    assert filled.where(HOLED.notna()).equals(HOLED)
    assert true_error(filled) < 0.05
    assert expected_error(found) < 0.1
    assert ((low <= filled) & (filled <= high)).all(axis=None)
    assert (low < high).any(axis=None)
    assert Path("out-plot.png").read_bytes().startswith(b"\x89PNG")
