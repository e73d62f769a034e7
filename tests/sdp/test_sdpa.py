import csv
import gzip

import pytest
import torch

import torchstarm as ts

PLAIN = """\
2
2
2 -3
10.0 -20.5
0 1 1 1 1.0
0 1 1 2 2.5
0 2 3 3 3.0
1 1 1 2 -4.0
1 2 1 1 5.0
2 1 2 2 6.0
"""
DECORATED = """\
" Problème: 2 constraints, {2} blocks
* 1 2 3

2 = mDIM
2=nBLOCK (one is diagonal)
(2, -3) = bLOCKsTRUCT
{+1.0e1,
 -20.5}
{0, 1, 1, 1, 1.0}
* between entries
0\t1\t1\t2\t2.5  * after an entry

0 2 3 3 3.
1 1 1 2 -4
1 2 1 1 .5e1
2 1 2 2 6.0"""
SAME_PROBLEM = {
    "plain": PLAIN.encode(),
    "decorated": DECORATED.encode(),
    "latin-1": DECORATED.encode("latin-1"),
    "utf-16": DECORATED.encode("utf-16"),
    "mark and CRLF": PLAIN.replace("\n", "\r\n").encode("utf-8-sig"),
    "CR": PLAIN.replace("\n", "\r").encode(),
    "gzip": gzip.compress(PLAIN.encode(), mtime=0),
    "fortran": PLAIN.replace("10.0", "1.0D+01").replace("2.5", "25d-1").encode(),
    "lower triangle": PLAIN.replace("1 2 2.5", "2 1 2.5").replace("1 2 -4", "2 1 -4").encode(),
    "both triangles": (PLAIN + "0 1 2 1 2.5\n1 1 2 1 -4.0\n").encode(),
    "explicit zero": (PLAIN + "2 2 1 1 0\n").encode(),
}


@pytest.fixture
def read(tmp_path):
    def read(content):
        path = tmp_path / "problem.dat-s"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return ts.sdp.read_sdpa(path)

    return read


@pytest.mark.parametrize("spelling", SAME_PROBLEM)
def test_every_spelling_gives_the_same_problem(read, spelling):
    problem = read(SAME_PROBLEM[spelling])
    assert (problem.sizes, problem.sense) == ((2, -3), "max")
    assert problem.b.tolist() == [10, -20.5]
    assert [C.tolist() for C in problem.C] == [[[1, 2.5], [2.5, 0]], [0, 0, 3]]
    assert all(A.is_sparse and A.dtype == torch.float64 for A in problem.A)
    assert problem.A[0].to_dense().tolist() == [[[0, -4], [-4, 0]], [[0, 0], [0, 6]]]
    assert problem.A[1].to_dense().tolist() == [[5, 0, 0], [0, 0, 0]]


REMARKS = [" (2 of them)", ": 2", "=m", "things", " [1]", ", that is 2", " - 2", " // 2", "\t; é"]


@pytest.mark.parametrize(
    ("line", "remark"),
    [(line, remark) for line in range(4) for remark in REMARKS]
    + [(line, " 2 in all") for line in range(3)]
    + [(line, remark) for line in range(2) for remark in (" 7", ". 1.5e3", "/2", "...")],
)
def test_any_text_may_follow_a_field_of_the_header(read, line, remark):
    lines = PLAIN.splitlines()
    lines[line] += remark
    problem = read("\n".join(lines))
    assert (problem.sizes, problem.b.tolist()) == ((2, -3), [10, -20.5])
    assert problem.C[0].tolist() == [[1, 2.5], [2.5, 0]]


@pytest.mark.parametrize(
    ("line", "content", "message"),
    [
        (1, "two", "expected the number of constraints, got 'two'"),
        (1, "-2", "at least 0"),
        (2, "1.5", "whole"),
        (3, "2 0", "size 0"),
        (3, "2000000000 -3", "memory limit"),
        (4, "10.0", "expected 2 numbers for the objective vector, got 6 by line 5"),
        (4, "10,0 -20,5", "expected 2 numbers"),
        (4, "10,0 -20,5 = c", "expected 2 numbers"),
        (4, "10 1/3", "expected the objective vector, got '1/3'"),
        (3, "2 -3 4", "expected 2 numbers for the block sizes, got 3"),
        (4, "10 1e999", "finite"),
        (6, "0 1 1 2", "expected 5 numbers"),
        (6, "0 1 1 2 2,5", "expected 5 numbers"),
        (6, "0 1 1 2 x", "expected 5 numbers"),
        (6, "0 1 1 2 nan", "finite"),
        (6, "0 1 1.5 2 1", "whole"),
        (6, "3 1 1 2 1", "matrix number must be from 0 to 2"),
        (6, "0 3 1 2 1", "block number must be from 1 to 2"),
        (6, "0 1 0 2 1", "row and column must be from 1 to 2"),
        (6, "0 2 4 4 1", "row and column must be from 1 to 3"),
        (6, "0 2 1 2 1", "diagonal block"),
        (6, "0 1 1 1 1.0", "line 5 has already set"),
        (7, "0 1 2 1 9.0", "line 6 has already set"),
    ],
)
def test_a_malformed_line_is_named(read, line, content, message):
    lines = PLAIN.splitlines()
    lines[line - 1] = content
    with pytest.raises(ValueError, match=f"line {line}: .*{message}"):
        read("\n".join(lines))


def test_line_numbers_count_comments_and_blank_lines(read):
    with pytest.raises(ValueError, match="line 14: the block number"):
        read(DECORATED.replace("1 1 1 2 -4", "1 9 1 2 -4"))


@pytest.mark.parametrize("content", ["", "2\n2\n", "1000000000000\n1\n2\n1 2\n"])
def test_a_file_that_ends_in_its_header_is_refused(read, content):
    with pytest.raises(ValueError, match="the file ends"):
        read(content)


def test_truncation_is_noticed(read):
    with pytest.raises(ValueError, match="truncated"):
        read(SAME_PROBLEM["gzip"][:-12])
    with pytest.warns(UserWarning, match="truncated"):
        read(PLAIN.removesuffix("2 1 2 2 6.0\n"))


def test_no_constraints(read):
    problem = read("0\n1\n2\n\n0 1 1 1 -1\n")
    assert (problem.b.shape, problem.A[0].shape) == ((0,), (0, 2, 2))


def test_sdplib_has_its_published_sizes(data_folder):
    folder = data_folder / "sdplib"
    for row in csv.DictReader((folder / "optimal_values.csv").read_text().splitlines()):
        problem = ts.sdp.read_sdpa(folder / f"{row['name']}.dat-s")
        assert (len(problem.b), sum(map(abs, problem.sizes))) == (int(row["m"]), int(row["n"]))
