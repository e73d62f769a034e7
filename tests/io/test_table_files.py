"""A table is read as it was meant, and written back with only its holes changed."""

import gzip
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st

from torchstarm._labels.tables import Table
from torchstarm.io._tables import records
from torchstarm.io._tables.files import open_table, write_table

# The hole is at HOLE, and is to get 1234.56.
PLAIN = """\
day,a,b
2024-03-12,1.5,10
2024-03-13,HOLE,20
2024-03-14,-2.5,30
2024-03-15,3.0,40
"""
GERMAN = """\
Tag;a;b
12.03.2024;1,5;10
13.03.2024;HOLE;20
14.03.2024;-2,5;30
15.03.2024;3,0;40
"""
VALUES = [[1.5, np.nan, -2.5, 3.0], [10, 20, 30, 40]]
DAYS = pd.date_range("2024-03-12", periods=4)


def opened(tmp_path, content, name="in.csv", date_format=None, decimal=None):
    path = tmp_path / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return open_table(path, date_format, decimal)


def refilled(tmp_path, source, name="out.csv", value=1234.56):
    table = Table.of(source.frame)
    filled = table.unfold(np.nan_to_num(table.values, nan=value))
    write_table(tmp_path / name, source, filled, source.frame)
    return tmp_path / name


def with_lines(text, **inserted):
    lines = text.splitlines(keepends=True)
    for place, extra in sorted(inserted.items(), reverse=True):
        lines.insert(int(place.removeprefix("before")), extra)
    return "".join(lines)


DIALECTS = {
    "plain": (PLAIN, "1234.6"),
    "semicolons and decimal commas": (GERMAN, "1234,6"),
    "tabs and decimal commas": (GERMAN.replace(";", "\t"), "1234,6"),
    "bars": (PLAIN.replace(",", "|"), "1234.6"),
    "spaces": (PLAIN.replace(",", " "), "1234.6"),
    "a space after each comma": (PLAIN.replace(",", ", "), "1234.6"),
    "windows": (PLAIN.replace("\n", "\r\n"), "1234.6"),
    "old mac": (PLAIN.replace("\n", "\r"), "1234.6"),
    "no last newline": (PLAIN.rstrip(), "1234.6"),
    "trailing delimiters": (GERMAN.replace("0\n", "0;\n"), "1234,6"),
    "no header": (PLAIN.partition("\n")[2], "1234.6"),
    "no name for the row names": (PLAIN.removeprefix("day,"), "1234.6"),
    "years for names": (PLAIN.replace("a,b", "2019,2021"), "1234.6"),
    "stated delimiter": ("sep=;\n" + GERMAN, "1234,6"),
    "title": ("Readings; roof, north\nHeight;12,5\n\n" + GERMAN, "1234,6"),
    "a small table above": ("lat,lon,height,zone\n52.5,13.4,38,GMT\n\n" + PLAIN, "1234.6"),
    "padded title": ("Readings,,\n,,\n" + PLAIN + ",,\n", "1234.6"),
    "units": (with_lines(PLAIN, before1=",[K],[Pa]\n"), "1234.6"),
    "comments and blanks": (with_lines(PLAIN, before0="# a\n", before3="\n# 2,3\n"), "1234.6"),
    "repeated header": (with_lines(PLAIN, before3="day,a,b\n"), "1234.6"),
    "total": (PLAIN + "Total,2.0,100\nSource: us\n", "1234.6"),
}


@pytest.mark.parametrize(("text", "written"), DIALECTS.values(), ids=DIALECTS)
def test_a_dialect_is_read_and_written_back(tmp_path, text, written):
    source = opened(tmp_path, text.replace("HOLE", "NA"))
    np.testing.assert_array_equal(Table.of(source.frame).rows, VALUES)
    assert list(source.frame.iloc[:, 0]) == list(DAYS)
    assert refilled(tmp_path, source).read_bytes().decode() == text.replace("HOLE", written)


@pytest.mark.parametrize(
    ("mark", "encoding"),
    [
        *(("\ufeff", name) for name in ("utf-8", "utf-16-le", "utf-16-be", "utf-32-le")),
        *(("", name) for name in ("utf-16-le", "utf-16-be", "cp1252", "cp437")),
    ],
)
def test_an_encoding_is_kept(tmp_path, mark, encoding):
    text = mark + GERMAN.replace(";b", ";Höhe über NN")
    source = opened(tmp_path, text.replace("HOLE", "").encode(encoding))
    assert source.frame.columns[0] == "Tag"
    assert refilled(tmp_path, source).read_bytes() == text.replace("HOLE", "1234,6").encode(
        encoding
    )


@pytest.mark.parametrize("hole", ["", " ", '""', "NaN", "n/a", "#N/A", "NULL", "-", "?", "\\N"])
def test_the_usual_spellings_of_missing_are_holes(tmp_path, hole):
    frame = opened(tmp_path, PLAIN.replace("HOLE", hole)).frame
    np.testing.assert_array_equal(frame["a"], VALUES[0])


@pytest.mark.parametrize(
    ("cells", "values", "written"),
    [
        (["1", "-20"], [1, -20], "1235"),
        (["1.5e-3", "2E+2"], [0.0015, 200], "1234.56"),
        (["0.123456789", "2"], [0.123456789, 2], "1234.560000000"),
        (['"1,234.5"', '"7.0"'], [1234.5, 7], '"1,234.6"'),
        (['"0,5"', "7"], [0.5, 7], '"1234,6"'),
        (["1'000.5", "−3"], [1000.5, -3], "1'234.6"),
        (["$1.50", "($2.00)"], [1.5, -2], "$1234.56"),
        (["12.5%", "3%"], [12.5, 3], "1234.6%"),
    ],
)
def test_a_fill_is_written_like_its_column(tmp_path, cells, values, written):
    text = f"name,x\nb,{cells[0]}\na,HOLE\nc,{cells[1]}\n"
    source = opened(tmp_path, text.replace("HOLE", ""))
    assert source.frame["x"].dropna().tolist() == values
    assert refilled(tmp_path, source).read_text("utf-8") == text.replace("HOLE", written)


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        ("x\n1,5\n\n2,5\n", {"x": [1.5, np.nan, 2.5]}),
        ("x,y\n1,5\n,\n,7\n2,5\n", {"x": [1, np.nan, np.nan, 2], "y": [5, np.nan, 7, 5]}),
        ("x,y\n1.5\n2.5,1\n3.5,2\n", {"x": [1.5, 2.5, 3.5], "y": [np.nan, 1, 2]}),
        ("0,1\n.5,2.5\n,4\n", {"0": [0.5, np.nan], "1": [2.5, 4]}),
        ("7,2.5\n,4\n", {"column 1": [7, np.nan], "column 2": [2.5, 4]}),
        ("4.5,5,5.5,6\n1,,2,3\n", {"4.5": [1], "5": [np.nan], "5.5": [2], "6": [3]}),
        ("x,x\n7,2.5\n,4\n", {"x": [7, np.nan], "x (2)": [2.5, 4]}),
        ("x,y\nNA,NA\n7,2.5\n1,4\n", {"x": [np.nan, 7, 1], "y": [np.nan, 2.5, 4]}),
        ("x;y\n1.234;0,5\n987;\n", {"x": [1234, 987], "y": [0.5, np.nan]}),
    ],
)
def test_a_table_of_numbers_alone_is_read(tmp_path, text, columns):
    frame = opened(tmp_path, text).frame.astype(float)
    pd.testing.assert_frame_equal(frame, pd.DataFrame(columns, dtype=float))


@pytest.mark.parametrize(
    "pattern",
    [
        *("%d/%m/%Y %H:%M", "%m/%d/%y %I:%M %p", "%d.%m.%y, %H:%M:%S", "%Y/%m/%d %H:%M"),
        *("%d-%b-%Y %H:%M", "%a, %B %d, %Y %H:%M", "%Y%m%d%H%M", "%Y-%m-%dT%H:%M:%S.%f"),
        *("%d/%m/%Y;%H.%M.%S", "%Y-%m-%d;%H:%M", "%Y-%m-%d %H:%M CET"),
    ],
)
def test_dates_are_read_however_they_are_spelled(tmp_path, pattern):
    times = pd.date_range("2024-03-11 01:30", periods=5, freq="13h")
    header = "day;hour;x\n" if ";" in pattern else "time;x\n"
    frame = opened(tmp_path, header + "".join(f"{t:{pattern}};1.5\n" for t in times)).frame
    assert list(frame.iloc[:, 0]) == list(times)


def test_offsets_and_the_end_of_a_day_are_understood(tmp_path):
    text = "t,x\n2024-10-27T02:00+02:00,1\n2024-10-27T02:00+01:00,2\n2024-10-27T24:00+01:00,3\n"
    hours = opened(tmp_path, text).frame["t"] - pd.Timestamp("2024-10-27", tz="UTC")
    assert list(hours / pd.Timedelta(hours=1)) == [0, 1, 23]


@pytest.mark.parametrize(
    ("date_format", "second"),
    [("dayfirst", "2024-01-02"), ("monthfirst", "2024-02-01"), ("%y/%m/%d", "2002-01-24")],
)
def test_an_ambiguous_date_names_the_flag_that_settles_it(tmp_path, date_format, second):
    text = "day,x\n01/01/24,1\n02/01/24,2\n"
    with pytest.raises(
        ValueError, match=r"line 3.*'02/01/24' is ambiguous.*--date-format dayfirst"
    ):
        opened(tmp_path, text)
    assert opened(tmp_path, text, date_format=date_format).frame["day"][1] == pd.Timestamp(second)


@pytest.mark.parametrize(("decimal", "value"), [(",", 1.234), (".", 1234)])
def test_an_ambiguous_number_names_the_flag_that_settles_it(tmp_path, decimal, value):
    text = "name\tx\na\t987\nb\t1,234\n"
    with pytest.raises(ValueError, match=r"line 3.*'1,234'.*--decimal"):
        opened(tmp_path, text)
    assert opened(tmp_path, text, decimal=decimal).frame["x"][1] == value


def test_text_passes_through_and_formulas_stay_text(tmp_path):
    notes = ['"two\nlines, ""quoted"""', "007", "-5", "-", "+49 30 1", '5" nail', "it's"]
    formulas = {
        "=1+1": "'=1+1",
        '"=A(1,2)"': '"\'=A(1,2)"',
        "@SUM(A1)": "'@SUM(A1)",
        "-2+x": "'-2+x",
    }

    def text(cells, hole):
        return "x,note\n" + "".join(f"1.5,{cell}\n" for cell in cells) + f"{hole},end\n"

    source = opened(tmp_path, text([*notes, *formulas], ""))
    assert refilled(tmp_path, source).read_text() == text([*notes, *formulas.values()], "1234.6")
    assert "\t'=1+1\n" in refilled(tmp_path, source, "out.tsv").read_text()


@pytest.mark.parametrize(
    "text", [PLAIN.replace("-2.5", "<0.5"), "n,a\nw,1.5\nv,HOLE\nu,<0.5\nx,1\ny,2\nz,3\n"]
)
def test_text_among_numbers_is_neither_read_nor_overwritten(tmp_path, text):
    with pytest.warns(UserWarning, match="line 4: '<0.5' in column 'a' is not a number"):
        source = opened(tmp_path, text.replace("HOLE", ""))
    assert refilled(tmp_path, source).read_text() == text.replace("HOLE", "1234.6")


@given(st.text("a1,; \t\"'\\\r\n", max_size=40), st.sampled_from(list(records.DELIMITERS)))
def test_records_join_up_to_the_text(text, delimiter):
    parts = (delimiter.join(cells) + ending for cells, ending, _ in records.split(text, delimiter))
    assert "".join(parts) == text


@pytest.mark.parametrize(
    ("content", "name", "message"),
    [
        ("", "a.csv", "is empty"),
        ("a,b\nx,y\n", "a.csv", "no column of numbers"),
        (PLAIN.replace("HOLE", "1,5"), "a.csv", "line 3 has 4 cells, but the table has 3"),
        (GERMAN.replace("14.03", "30.02"), "a.csv", "line 4: '30.02.2024' is not a date"),
        (GERMAN.replace("14.03.2024", ""), "a.csv", "line 4: '' is not a date"),
        (b"PK\x03\x04rest", "a.csv", "workbook"),
        (bytes(range(256)) * 9, "a.csv", "not text"),
        (gzip.compress(PLAIN.encode())[:-9], "a.csv.gz", "cannot decompress"),
        (PLAIN, "a.parquet", "cannot read .* as Parquet"),
    ],
    ids=range(9),
)
def test_a_faulty_file_is_refused_with_its_cause(tmp_path, content, name, message):
    with pytest.raises(ValueError, match=message):
        opened(tmp_path, content, name)


def test_a_compressed_file_stops_at_the_memory_limit(tmp_path, monkeypatch):
    source = opened(tmp_path, gzip.compress(PLAIN.replace("HOLE", "").encode()), "in.csv.gz")
    written = gzip.decompress(refilled(tmp_path, source, "out.csv.gz").read_bytes())
    assert written.decode() == PLAIN.replace("HOLE", "1234.6")
    monkeypatch.setenv("TORCHSTARM_MEMORY_LIMIT", "0.01")
    with pytest.raises(ValueError, match="memory limit"):
        opened(tmp_path, gzip.compress(b"1,2\n" * 2**21), "in.csv.gz")


def test_parquet_keeps_its_schema_and_metadata(tmp_path):
    def table(single, whole, money):
        columns = {
            "day": pa.array(DAYS.date),
            "single": pa.array([0.1, single, 2, 3], pa.float32()),
            "whole": pa.array([2**62 + 1, whole, 2, 3]),
            "money": pa.array([Decimal("0.10"), money, 2, 3], pa.decimal128(9, 2)),
            "note": pa.array(["=1+1", None, "a", "a"]).dictionary_encode(),
            "nested": pa.array([[1], [], None, [2, 3]]),
        }
        return pa.table(columns, metadata={"site": "roof"})

    pq.write_table(table(None, None, None), tmp_path / "in.parquet", compression="zstd")
    path = refilled(tmp_path, open_table(tmp_path / "in.parquet", None, None), "out.parquet")
    assert pq.read_table(path).to_pydict() == table(1234.56, 1235, Decimal("1234.56")).to_pydict()
    assert pq.read_schema(path).equals(pq.read_schema(tmp_path / "in.parquet"), check_metadata=True)
    assert pq.read_metadata(path).row_group(0).column(0).compression == "ZSTD"


def test_csv_and_parquet_convert_to_each_other(tmp_path):
    path = refilled(tmp_path, opened(tmp_path, GERMAN.replace("HOLE", "")), "out.parquet")
    frame = pd.read_parquet(path).set_index("Tag")
    assert frame["a"].tolist() == [1.5, 1234.56, -2.5, 3]
    frame.replace(1234.56, np.nan).to_parquet(path)
    text = refilled(tmp_path, open_table(path, None, None)).read_text()
    assert text == PLAIN.replace("HOLE", "1234.56").replace("day", "Tag")
