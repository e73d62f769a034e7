"""HDF5 files, MATLAB's version 7.3 among them: the arrays that their links lead to."""

import collections
import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import Any, TypeAlias

from torchstarm._warnings import warn
from torchstarm.io._hdf5_arrays import describe, is_array
from torchstarm.io._variable import UnreadableError, Variable, Variables, require

_MATLAB_INTERNALS = ("#refs#", "#subsystem#")  # what cells and objects refer to
_Identity: TypeAlias = tuple[str, int]


@dataclass(frozen=True)
class _BrokenLink:
    target: str


def open_hdf5(path: Path, key: str | None, *, from_matlab: bool = False) -> Variables:
    """The names of one array share one `Variable`. Of a group's names, `key` is always listed."""
    h5py = require("h5py", path)
    variables: Variables = {}
    known: dict[_Identity, Variable | None] = {}
    broken: dict[str, str] = {}
    with h5py.File(path, "r") as file:
        for name, node in _leaves(h5py, file, key):
            if isinstance(node, _BrokenLink):
                broken[name] = f"{path}: {name} links to {node.target}, which cannot be opened"
                continue
            if (identity := _identity(h5py, node)) not in known:
                known[identity] = describe(node, from_matlab=from_matlab)
            if variable := known[identity]:
                variables[name] = variable
    _report(broken, variables, key)
    return variables


def _leaves(h5py: ModuleType, file: Any, key: str | None) -> Iterator[tuple[str, Any]]:
    """Arrays and broken links. Links may form any graph, so a group is entered once, bar `key`."""
    root = _identity(h5py, file)
    queue = collections.deque([("", file, frozenset([root]))])
    entered = {(root, False)}
    while queue:
        prefix, parent, above = queue.popleft()
        for label, node in _children(h5py, parent):
            name = prefix + label
            if isinstance(node, _BrokenLink) or is_array(h5py, node):
                yield name, node
            elif isinstance(node, h5py.Group | h5py.Dataset) and name not in _MATLAB_INTERNALS:
                identity = _identity(h5py, node)
                visit = (identity, _is_under(name, key))
                if _is_under(key, name) or not (visit in entered or identity in above):
                    entered.add(visit)
                    queue.append((f"{name}.", node, above | {identity}))


def _children(h5py: ModuleType, parent: Any) -> Iterator[tuple[str, Any]]:
    """The members of a group, or what the items of an array of references refer to."""
    if isinstance(parent, h5py.Group):
        for label in parent:
            text = label.decode(errors="replace") if isinstance(label, bytes) else label
            yield text, _follow(parent, label)
    elif parent.shape is not None:
        for index, reference in enumerate(parent[...].flat):
            if reference:
                yield str(index), _follow(parent.file, reference)


def _follow(group: Any, label: Any) -> Any:
    try:
        return group[label]
    except (KeyError, OSError, RuntimeError, ValueError):
        if not isinstance(label, str | bytes):
            return _BrokenLink("a deleted object")
        link = group.get(label, getlink=True)
        if not hasattr(link, "path"):
            raise  # a hard link cannot dangle, so the file is damaged
        return _BrokenLink(
            link.path + (f" in {link.filename}" if hasattr(link, "filename") else "")
        )


def _identity(h5py: ModuleType, node: Any) -> _Identity:
    return os.path.realpath(h5py.h5f.get_name(node.id)), h5py.h5o.get_info(node.id).addr


def _is_under(name: str | None, group: str | None) -> bool:
    return None not in (name, group) and f"{name}.".startswith(f"{group}.")


def _report(broken: dict[str, str], variables: Variables, key: str | None) -> None:
    """A broken link matters if it is the array that was asked for, or could have been."""
    if key in variables:
        return
    rivals = [name for name in variables if key is None or _is_under(name, key)]
    for name, message in broken.items():
        if key is None or _is_under(name, key) or _is_under(key, name):
            if not rivals:
                raise UnreadableError(message)
            warn(f"{message}; another array is read. Name the one you want with --key (key=)")
            return
