"""The kernels' machine code: from the user's cache, or from a process that compiles it.

Numba runs only in that process. So this one never waits for it, and has no thread that a fork or an
exit could upset.
"""

import contextlib
import functools
import hashlib
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

# For this many seconds, other processes leave the compiling to the one that began it.
_CLAIM = 300
_SOURCE = Path(__file__).with_name("source")
_COMMAND = (
    "import pathlib, sys; sys.path[:] = sys.argv[2:]; "
    "from source.build import main; main(pathlib.Path(sys.argv[1]))"
)


class Builder:
    """It shares no stream with this process, and fills the cache even if this one ends first."""

    def __init__(self, entries: str) -> None:
        interpreter = Path(sys.executable or "")
        if getattr(sys, "frozen", False) or not interpreter.name.lower().startswith("py"):
            raise RuntimeError("there is no Python interpreter to compile them in")
        # The user's settings for Numba are meant for other code.
        environment = {name: value for name, value in os.environ.items() if name[:6] != "NUMBA_"}
        environment.update(TORCHSTARM_ENTRIES=entries, NUMBA_OPT="2", NUMBA_LOOP_VECTORIZE="0")
        folders = [str(_SOURCE.parent), *filter(None, sys.path)]
        self._output = tempfile.TemporaryFile()  # noqa: SIM115
        self._process = subprocess.Popen(
            [interpreter, "-P", "-c", _COMMAND, _path(entries), *folders],
            stdin=subprocess.DEVNULL,
            stdout=self._output,
            stderr=self._output,
            env=environment,
            start_new_session=True,  # Ctrl-C is for the solve
        )

    def result(self) -> bytes | None:
        """The code, or None while it is still being compiled."""
        if self._process.poll() is None:
            return None
        with self._output as output:
            output.seek(0)
            messages, _, contents = output.read().partition(b"\0")
        if code := _checked(contents):
            return code
        last_line = messages.decode(errors="replace").strip().rpartition("\n")[2]
        raise RuntimeError(last_line or f"compiling ended with code {self._process.returncode}")


def cached(entries: str) -> bytes | None:
    """The code for `"real"` or `"complex"` entries, if the cache has it undamaged."""
    try:
        return _checked(_path(entries).read_bytes())
    except OSError:
        return None


def claim(entries: str) -> bool:
    """False if another process has lately begun to compile this code."""
    marker = _path(entries).with_suffix(".claim")
    with contextlib.suppress(OSError):
        if marker.exists() and abs(time.time() - marker.stat().st_mtime) < _CLAIM:
            return False
        marker.parent.mkdir(parents=True, exist_ok=True)
        marker.touch()
    return True


def _checked(contents: bytes) -> bytes | None:
    digest, code = contents[:32], contents[32:]
    return code if hashlib.sha256(code).digest() == digest else None


def _path(entries: str) -> Path:
    cache = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    # With no home to be found, this is a place that cannot be written.
    folder = cache if cache.is_absolute() else Path(os.devnull)
    return folder / "torchstarm" / "kernels" / f"{entries}-{_version()}.bin"


@functools.cache
def _version() -> str:
    """A digest of all that the machine code depends on."""
    import llvmlite

    from torchstarm.kernels.compiled.source import machine

    sources = [path.read_bytes() for path in sorted(_SOURCE.glob("*.py"))]
    facts = sources, llvmlite.__version__, sys.platform, machine.host()
    return hashlib.sha256(repr(facts).encode()).hexdigest()[:24]
