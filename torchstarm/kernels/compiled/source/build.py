"""Compile the entry points into one object file."""

import contextlib
import hashlib
import inspect
import os
import subprocess
import sys
from pathlib import Path
from typing import Any

from llvmlite import binding as llvm
from numba import types

from . import ENTRY_POINTS, blocks, interior_point, jacobi, machine, program, sparse_schur


def main(path: Path) -> None:
    """Write the code, after its checksum, to `path` if that can be, and after a zero as output."""
    kernels = (
        vars(blocks) | vars(program) | vars(interior_point) | vars(sparse_schur) | vars(jacobi)
    )
    module, *others = (_module_of(kernels[name]) for name in ENTRY_POINTS)
    for other in others:
        module.link_in(other)
    code = machine.target().emit_object(module)
    # LLVM ends a process that loads code with a missing symbol, so another process tries first.
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    subprocess.run(
        [sys.executable, "-P", machine.__file__], input=code, env=environment, check=True
    )
    contents = hashlib.sha256(code).digest() + code
    with contextlib.suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        draft = path.with_suffix(f".{os.getpid()}")
        draft.write_bytes(contents)
        draft.replace(path)
        path.with_suffix(".claim").unlink()
    sys.stdout.buffer.write(b"\0" + contents)


def _module_of(function: Any) -> Any:
    """Its code under its own name, with Numba's calling convention."""
    kinds = [parameter.annotation for parameter in inspect.signature(function).parameters.values()]
    signature = tuple(types.int64 if kind is int else kind.__metadata__[0] for kind in kinds)
    function.compile(types.int64(*signature))
    module = llvm.parse_assembly(function.inspect_llvm(signature))
    module.get_function(function.overloads[signature].fndesc.mangled_name).name = function.__name__
    return module
