"""What every reader and writer shares: whole-file writes and text decoding."""

import codecs
import contextlib
import os
import secrets
import shutil
import signal
import tempfile
import threading
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TypeAlias

PathLike: TypeAlias = str | os.PathLike[str]

# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_MARKED_ENCODINGS = (
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
)


def as_path(path: PathLike) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be a string or a Path, got {type(path).__name__}")
    return Path(os.path.expanduser(path))


def check_writable(path: PathLike, *, overwrite: bool, how: str = "overwrite=True") -> None:
    """Raise the error that writing `path` would, before any work is spent on its content."""
    path = as_path(path)
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder; give the name of a file")
    if path.exists():
        if not overwrite:
            raise FileExistsError(f"{path} already exists; pass {how} to replace it")
        if not (path.is_file() and os.access(path, os.W_OK)):
            raise PermissionError(f"cannot replace {path}: it is not a writable, regular file")
    folder = path.resolve().parent
    if not folder.is_dir():
        raise FileNotFoundError(f"cannot write {path}: there is no folder {folder}")
    try:
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise type(error)(f"cannot write {path}: {error.strerror}") from None


@contextlib.contextmanager
def atomic_write(path: PathLike, *, overwrite: bool) -> Iterator[Path]:
    """Yield a temporary path, with the suffix of `path`, that becomes `path` once it is written.

    After an error, Ctrl-C or SIGTERM, the temporary file is gone and `path` is as it was.
    """
    with atomic_writes([as_path(path)], overwrite=overwrite) as (temporary,):
        yield temporary


@contextlib.contextmanager
def atomic_writes(paths: Sequence[Path], *, overwrite: bool) -> Iterator[list[Path]]:
    """`atomic_write` for files that belong together: all of them are replaced, or none."""
    for path in paths:
        check_writable(path, overwrite=overwrite)
    targets = [path.resolve() for path in paths]  # write through a symbolic link, as `open` does
    temporaries = list(map(_temporary, targets, paths))
    with _cleaning_up_on_sigterm():
        try:
            yield temporaries
            for path, temporary in zip(paths, temporaries, strict=True):
                with open(temporary, "rb+") as file:
                    os.fsync(file.fileno())
                # The file may have appeared while its content was being written.
                check_writable(path, overwrite=overwrite)
                if path.exists():
                    shutil.copymode(path, temporary)
            _replace_all(temporaries, targets)
        finally:
            for temporary in temporaries:
                temporary.unlink(missing_ok=True)


def _temporary(target: Path, given: Path) -> Path:
    return target.with_name(f".partial-{secrets.token_hex(6)}{''.join(given.suffixes[-2:])}")


def _replace_all(temporaries: list[Path], targets: list[Path]) -> None:
    """The last rename settles it. Until then, the files that were there can be put back."""
    earlier = {target: _temporary(target, target) for target in targets[:-1]}
    try:
        for temporary, target in zip(temporaries, targets, strict=True):
            if target in earlier and target.exists():
                os.replace(target, earlier[target])
            os.replace(temporary, target)
    finally:
        for temporary, (target, kept) in zip(temporaries, earlier.items(), strict=False):
            if not temporaries[-1].exists():
                kept.unlink(missing_ok=True)
            elif kept.exists():
                os.replace(kept, target)
            elif not temporary.exists():
                target.unlink()


class _Terminated(BaseException):
    """SIGTERM, which would otherwise end the process without running any `finally`."""


@contextlib.contextmanager
def _cleaning_up_on_sigterm() -> Iterator[None]:
    def unwind(*_: object) -> None:
        raise _Terminated

    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
        yield
        return
    signal.signal(signal.SIGTERM, unwind)
    try:
        yield
    except _Terminated:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        signal.raise_signal(signal.SIGTERM)
        raise SystemExit(128 + signal.SIGTERM) from None  # a container's first process ignores it
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)


def decode_text(content: bytes, errors: str = "replace") -> str:
    """The text of a file of ASCII keywords and numbers, with `\\n` ending its lines.

    Only comments can depend on a code page, so bytes that are not UTF-8 are simply replaced.
    """
    marked = (name for marks, name in _MARKED_ENCODINGS if content.startswith(marks))
    text = content.decode(next(marked, "utf-8"), errors=errors)
    # A mark can also sit inside a file that was joined from others; DOS ends a file with Ctrl-Z.
    return text.replace("\ufeff", "").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
