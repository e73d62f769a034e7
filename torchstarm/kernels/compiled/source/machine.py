"""Machine code for this CPU, and running it. This needs llvmlite, but not Numba."""

import sys
from typing import Any

from llvmlite import binding as llvm


def host() -> tuple[str, str]:
    """The CPU's name and features."""
    try:
        return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        return llvm.get_host_cpu_name(), ""


def target() -> Any:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    kind, (name, features) = llvm.Target.from_triple(llvm.get_process_triple()), host()
    # As Numba chooses them for code that is loaded at run time.
    places = {"x86": "static", "ppc": "pic"}.get(kind.name[:3], "default")
    return kind.create_target_machine(name, features, 3, places, "jitdefault", jit=True)


def load(code: bytes) -> Any:
    """An engine that holds the object file `code`, and knows the addresses of its functions."""
    llvm.check_jit_execution()
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), target())
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return engine


if __name__ == "__main__":
    load(sys.stdin.buffer.read())
