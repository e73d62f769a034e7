"""Which of the arrays in a file is meant."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch

from torchstarm._files import PathLike, as_path
from torchstarm._memory import check_declared_size
from torchstarm.io._formats import name_of, open_variables
from torchstarm.io._variable import UnreadableError, Variable, Variables, long_axes, reading, show

_MOST_LISTED = 12


@dataclass(frozen=True)
class Source:
    """One array of a file, not yet read, and all the arrays that the file has."""

    path: Path
    name: str
    variable: Variable
    variables: Variables

    @classmethod
    def open(
        cls, path: PathLike, key: str | None, *, colour: bool = False, mask: bool = False
    ) -> "Source":
        path = as_path(path)
        variables = open_variables(path, key, colour=colour)
        name = _choose(
            path, variables, key, "--mask-key" if mask else "--key (key= in Python)", mask
        )
        return cls(path, name, variables[name], _without_aliases(variables))

    def whole(self) -> "Source":
        """With all its axes and colours."""
        return replace(self, variable=self.variable.whole or self.variable)

    def read(self, variable: Variable | None = None) -> np.ndarray:
        variable = variable or self.variable
        count = math.prod(variable.shape)
        if count == 0:
            raise ValueError(f"{self.path} holds an empty array, of shape {show(variable.shape)}")
        itemsize = max(variable.dtype.itemsize, torch.get_default_dtype().itemsize)
        check_declared_size(count * itemsize, f"{self.path}: an array of {show(variable.shape)}")
        with reading(self.path):
            return variable.read()

    def gains(self, slices: int) -> tuple[np.ndarray, np.ndarray]:
        """The factor and the offset that put each of so many slices in physical units."""
        if self.variable.gains is None:
            return np.ones(slices), np.zeros(slices)
        with reading(self.path):
            factors, offsets = self.variable.gains()
        if not (np.isfinite([factors, offsets]).all() and factors.all()):
            raise UnreadableError(f"{self.path}: its gains must be finite and not zero")
        if slices % len(factors):
            raise ValueError(f"{self.path} has gains for {len(factors)} bands, not for {slices}")
        return np.resize(factors, slices), np.resize(offsets, slices)


def _choose(path: Path, variables: Variables, key: str | None, flag: str, boolean: bool) -> str:
    """`key`, or the one array that is most like a tensor, or with `boolean` most like a mask."""

    def listing(names: Sequence[str]) -> str:
        shown = [f"{name} ({show(variables[name].shape)})" for name in names[:_MOST_LISTED]]
        more = len(names) - len(shown)
        return ", ".join(shown) + (f" and {more} more" if more else "")

    def fitness(variable: Variable) -> tuple[int, ...]:
        axes, is_boolean = min(len(long_axes(variable.shape)), 3), variable.dtype == bool
        return (is_boolean and axes > 1, axes > 1) if boolean else (axes, not is_boolean)

    if not variables:
        raise ValueError(f"{path} holds no array of numbers")
    if key is not None:
        name = name_of(key)
        if name in variables:
            return name
        if list(variables) == [""]:
            raise ValueError(f"{path} holds one array with no name; leave out {flag}")
        # The name of a struct narrows the choice to its fields.
        inside = {other: one for other, one in variables.items() if other.startswith(f"{name}.")}
        if not inside:
            raise ValueError(f"{path} has no array {key!r}; it has {listing(list(variables))}")
        variables = inside
    variables = _without_aliases(variables)
    best = max(map(fitness, variables.values()))
    names = [name for name, variable in variables.items() if fitness(variable) == best]
    if len(names) > 1:
        raise ValueError(f"{path} holds several arrays: {listing(names)}; choose one with {flag}")
    return names[0]


def _without_aliases(variables: Variables) -> Variables:
    first_names: dict[int, str] = {}
    for name, variable in variables.items():
        first_names.setdefault(id(variable), name)
    return {name: variables[name] for name in first_names.values()}
