"""The SDPA sparse file format."""

import contextlib
import gzip
import math
import re
import warnings
import zlib
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchstarm._files import PathLike, as_path, decode_text
from torchstarm._memory import check_declared_size
from torchstarm._warnings import warn
from torchstarm.sdp._block_problem import BlockProblem

_GZIP_MAGIC = b"\x1f\x8b"
_COMMENT_MARKS = '"*#%'
_COMMENT = re.compile(f"[{_COMMENT_MARKS}].*")
_PUNCTUATION = str.maketrans(dict.fromkeys(",;{}()[]", " "))
_GAP = r"\s,;{}()\[\]"
_NUMBER = r"(?>[+-]?(?:\d+\.?\d*|\.\d+)(?:[eEdD][+-]?\d+)?)"
_COUNT = re.compile(rf"[{_GAP}]*({_NUMBER})")
# Text may touch a number of a list, but `1/3` is not the number 1 and a remark.
_ITEM = re.compile(rf"{_COUNT.pattern}(?![^{_GAP}=:]\d)")
# What is no remark after a list, but a sign that the list is longer than its count says.
_ONLY_NUMBERS = re.compile(rf"(?:[\s,;]+{_NUMBER})+[{_GAP}]*$")
_FURTHER_NUMBER = re.compile(rf"[\s,;]+{_NUMBER}(?![^{_GAP}])")
_PLAIN = re.compile(r"[-+.eE0-9\s]*")
_ENTRY = "5 numbers (matrix, block, row, column, value)"


def read_sdpa(path: PathLike) -> BlockProblem:
    """Read an SDPA sparse file (`.dat-s`, gzipped or not) as a problem for `solve_blocks`.

    The file's matrices F₀, …, Fₘ and its vector c become

        max ⟨F₀, X⟩  s.t.  ⟨Fₗ, X⟩ = cₗ,  X ⪰ 0.

    SDPA calls this the dual. The optimal value is the same, but a problem that SDPLIB lists as
    primal infeasible is `unbounded` here, and a dual infeasible one is `infeasible`.

    An entry may be given in either triangle, or in both with one value.

    Returns:
        A float64 problem on the CPU, with dense `C` and sparse `A`.

    Raises:
        ValueError: With the line number, if the file is malformed or its blocks cannot fit in
            memory.
    """
    lines = _Lines(as_path(path))
    count = lines.count("the number of constraints", minimum=0)
    blocks = lines.count("the number of blocks", minimum=1)
    sizes = lines.integers(blocks, "the block sizes")
    if 0 in sizes:
        raise lines.error("a block cannot have size 0")
    values = sum(size * size if size > 0 else -size for size in sizes)
    check_declared_size(8 * values, f"{lines.place()}: one matrix with these block sizes")
    objective = lines.numbers(count, "the objective vector", surplus=_FURTHER_NUMBER)
    b = torch.from_numpy(np.array(objective, dtype=np.float64))

    entries = lines.entries()
    _check_indices(lines, entries, count, np.array(sizes))
    entries = entries[_distinct(lines, entries)]
    if count and not (entries[:, 0] == count).any():
        warn(f"{lines.path} has no entry for its last matrix, number {count}. Is it truncated?")
    starts = np.searchsorted(entries[:, 1], np.arange(2, blocks + 1))
    by_block = zip(np.split(entries, starts), sizes, strict=True)
    C, A = zip(*(_block(part, size, count) for part, size in by_block), strict=True)
    return BlockProblem(sizes=tuple(sizes), C=C, A=A, b=b, sense="max")


class _Lines:
    """The lines of a file, without comments, consumed from the top."""

    def __init__(self, path: Path) -> None:
        content = path.read_bytes()
        if content.startswith(_GZIP_MAGIC):
            try:
                content = gzip.decompress(content)
            except (OSError, EOFError, zlib.error) as error:
                raise ValueError(f"{path} is truncated or damaged: {error}") from None
        text = decode_text(content).replace("−", "-")
        if any(mark in text for mark in _COMMENT_MARKS):
            text = _COMMENT.sub("", text)
        self.path, self.lines = path, text.split("\n")
        self.consumed = 0

    def place(self, line: int | None = None) -> str:
        return f"{self.path}, line {line or self.consumed}"

    def error(self, message: str, line: int | None = None) -> ValueError:
        return ValueError(f"{self.place(line)}: {message}")

    def count(self, what: str, minimum: int) -> int:
        """The number that starts the next line. Any text may follow it."""
        line = self._next(what)
        if not (match := _COUNT.match(line)):
            raise self.error(f"expected {what}, got {line.strip()[:40]!r}")
        count = self._whole(_value(match), what)
        if count < minimum:
            raise self.error(f"{what} must be at least {minimum}, got {count}")
        return count

    def numbers(self, count: int, what: str, surplus: re.Pattern[str]) -> list[float]:
        """A list, which may span lines. Any text but a `surplus` may follow it."""
        found: list[float] = []
        first, rest = None, ""
        while len(found) < count:
            if not _is_blank(rest):
                raise self.error(f"expected {what}, got {rest.strip()[:40]!r}")
            line = self._next(f"{what}, at {len(found)} of {count}")
            numbers, rest = _leading_numbers(line, count - len(found))
            first = first or self.consumed
            found += numbers
        if surplus.match(rest):
            span = "" if first == self.consumed else f" by line {self.consumed}"
            expected = "1 number" if count == 1 else f"{count} numbers"
            total = count + len(_leading_numbers(rest)[0])
            raise self.error(f"expected {expected} for {what}, got {total}{span}", first)
        if not all(map(math.isfinite, found)):
            raise self.error(f"{what} must be finite")
        return found

    def integers(self, count: int, what: str) -> list[int]:
        return [self._whole(number, what) for number in self.numbers(count, what, _ONLY_NUMBERS)]

    def entries(self) -> np.ndarray:
        """The rest of the file, as rows of matrix, block, row, column and value."""
        rest = self.lines[self.consumed :]
        if (plain := (text := "\n".join(rest)).translate(_PUNCTUATION)) != text:
            rest = plain.split("\n")
        if not any(map(str.strip, rest)):
            return np.empty((0, 5))
        if (table := _plain_entries(rest)) is not None:
            return table
        # The slow way knows more spellings, and can name the line.
        rows = []
        for line, content in enumerate(rest, self.consumed + 1):
            numbers, text = _leading_numbers(content)
            if len(numbers) == 5 and not text.strip():
                rows.append(numbers)
            elif content.strip():
                raise self.error(f"expected {_ENTRY}, got {content.strip()[:60]!r}", line)
        return np.array(rows)

    def line_of(self, entry: int) -> int:
        rest = enumerate(self.lines[self.consumed :], self.consumed + 1)
        return [line for line, content in rest if not _is_blank(content)][entry]

    def _next(self, what: str) -> str:
        while self.consumed < len(self.lines):
            self.consumed += 1
            if not _is_blank(line := self.lines[self.consumed - 1]):
                return line
        raise self.error(f"the file ends while reading {what}")

    def _whole(self, number: float, what: str) -> int:
        if not number.is_integer() or abs(number) >= 2**53:
            raise self.error(f"{what} must be whole and below 2^53, got {number:g}")
        return int(number)


def _plain_entries(lines: list[str]) -> np.ndarray | None:
    """The entries, if NumPy can read them. As integers, the indices take a third of the time."""
    # Before 2.3, NumPy only warns as it cuts the fraction off an integer.
    with warnings.catch_warnings(action="error", category=DeprecationWarning):
        for fields in ("i8,i8,i8,i8,f8", "f8,f8,f8,f8,f8"):
            with contextlib.suppress(ValueError):
                table = np.loadtxt(lines, np.dtype(fields), comments=None, ndmin=1)
                return np.stack([table[name] for name in table.dtype.names or ()]).T
    return None


def _is_blank(text: str) -> bool:
    return not text.translate(_PUNCTUATION).strip()


def _leading_numbers(line: str, most: float = math.inf) -> tuple[list[float], str]:
    """The numbers that start `line`, and the text after them."""
    if _PLAIN.fullmatch(line) and len(words := line.split()) <= most:
        with contextlib.suppress(ValueError):  # a long list is nearly always this simple
            return list(map(float, words)), ""
    numbers: list[float] = []
    end = 0
    while len(numbers) < most and (match := _ITEM.match(line, end)):
        numbers.append(_value(match))
        end = match.end()
    return numbers, line[end:]


def _value(match: re.Match[str]) -> float:
    return float(match[1].lower().replace("d", "e"))  # Fortran writes 1.0D+00


def _check_indices(lines: _Lines, entries: np.ndarray, count: int, sizes: np.ndarray) -> None:
    def refuse(bad: np.ndarray, message: str) -> None:
        if bad.any():
            entry = int(bad.argmax())
            shown = " ".join(f"{number:g}" for number in entries[entry])
            raise lines.error(f"{message}, got '{shown}'", lines.line_of(entry))

    matrix, block, row, column, _ = entries.T
    refuse(~np.isfinite(entries).all(1), "numbers must be finite")
    refuse(
        (np.trunc(entries[:, :4]) != entries[:, :4]).any(1),
        "matrix, block, row and column must be whole numbers",
    )
    refuse((matrix < 0) | (matrix > count), f"the matrix number must be from 0 to {count}")
    refuse((block < 1) | (block > len(sizes)), f"the block number must be from 1 to {len(sizes)}")
    size = sizes[block.astype(np.int64) - 1]
    outside = (np.minimum(row, column) < 1) | (np.maximum(row, column) > abs(size))
    if outside.any():
        refuse(outside, f"row and column must be from 1 to {abs(size[outside.argmax()])}")
    refuse((size < 0) & (row != column), "a diagonal block has entries only on its diagonal")


def _distinct(lines: _Lines, entries: np.ndarray) -> np.ndarray:
    """Positions of the nonzero entries, by block, with one of each mirrored pair."""
    matrix, block, row, column, value = entries.T
    places = np.stack([np.maximum(row, column), np.minimum(row, column), matrix, block])
    order = np.lexsort((row, *places))
    order = order[value[order] != 0]
    repeats = (places[:, order[1:]] == places[:, order[:-1]]).all(0).nonzero()[0]
    one, other = order[repeats], order[repeats + 1]
    # Programs disagree on whether a repeated entry adds or replaces, so neither is assumed.
    clashes = (row[one] == row[other]) | (value[one] != value[other])
    if clashes.any():
        first, second = sorted(lines.line_of(side[clashes.argmax()]) for side in (one, other))
        raise lines.error(f"line {first} has already set this entry or its mirror image", second)
    return np.delete(order, repeats + 1)


def _block(entries: np.ndarray, size: int, count: int) -> tuple[Tensor, Tensor]:
    """One block of F₀, dense, and the same block of F₁, …, Fₘ, sparse."""
    shape, axes = ((size, size), [0, 2, 3]) if size > 0 else ((-size,), [0, 2])
    indices, values = entries.T[axes].astype(np.int64) - 1, entries[:, 4]
    objective = indices[0] < 0
    C, places = np.zeros(shape), indices[1:].compress(objective, 1)
    C[tuple(places)] = C[tuple(places[::-1])] = values[objective]
    indices, values = indices.compress(~objective, 1), values[~objective]
    if size > 0:
        is_apart = indices[1] != indices[2]
        indices = np.hstack([indices, indices[[0, 2, 1]][:, is_apart]])
        values = np.append(values, values[is_apart])
    A = torch.sparse_coo_tensor(
        torch.from_numpy(indices),
        torch.from_numpy(values),
        (count, *shape),
        device="cpu",
        check_invariants=False,
    )
    return torch.from_numpy(C), A.coalesce()
