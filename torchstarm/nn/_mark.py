"""The mark in a layer's `state_dict`, which tells under which transform it was saved.

It holds the characters of a name, then a summary of M if neither the name nor the rest of the state
tells M. These are floats, so that a checkpoint can be averaged, and bfloat16 holds each character.
The mark of a tuple is those of its members, end to end.
"""

from typing import Any

import torch
from torch import Tensor

from torchstarm.transforms._named import NAMES
from torchstarm.transforms._state import joined
from torchstarm.transforms._transform import (
    MatrixTransform,
    NamedTransform,
    PerAxis,
    Transform,
    as_matrix,
    members_of,
)

_CHARACTERS, _SUMMARY = 32, 10
# A summary may have been through bfloat16, and a matrix through single precision.
_SAME_SUMMARY, _SAME_MATRIX = 1e-2, 1e-5


def mark_of(M: str | Transform | PerAxis) -> Tensor:
    return torch.cat([_mark_of(member) for member in members_of(M)])


def reconcile(
    M: str | Transform | PerAxis, mark: Tensor, state: dict[str, Any], prefix: str
) -> str | None:
    """Why `state` does not suit a layer under `M`, if it does not.

    If it holds the same transform in another form, its matrix under `prefix` is added or removed.
    """
    members, marks = members_of(M), mark.split(_CHARACTERS + _SUMMARY)
    if len(marks) != len(members):
        return f"saved under {len(marks)} transform(s), but this layer is under {len(members)}"
    if not isinstance(M, PerAxis):
        return _reconcile(M, mark, state, f"{prefix}matrix")
    reasons = [
        f"axis {axis} of its tubes was {reason}"
        for axis, (member, own) in enumerate(zip(members, marks, strict=True))
        if (reason := _reconcile(member, own, state, f"{prefix}axis{axis}.matrix"))
    ]
    return "; ".join(reasons) or None


def _mark_of(M: str | Transform) -> Tensor:
    label = _label(M).encode()[:_CHARACTERS].ljust(_CHARACTERS)
    is_told = _label(M) in NAMES or _state_names(M)
    summary = [0.0] * _SUMMARY if is_told else _summary(_matrix(M, 0)).tolist()
    return torch.tensor([*label, *summary], dtype=torch.float32, device="cpu")


def _reconcile(M: str | Transform, mark: Tensor, state: dict[str, Any], key: str) -> str | None:
    numbers = mark.detach().to("cpu", torch.float32)
    label = bytes(numbers[:_CHARACTERS].round().clamp(0, 255).int().tolist())
    saved, stored = label.decode(errors="replace").rstrip(), state.get(key)
    if not _is_same(M, saved, numbers[_CHARACTERS:], stored):
        own = f"another {saved}" if saved == _label(M) else _described(_label(M))
        return f"saved under {_described(saved)}, but this layer is under {own}"
    if not _state_names(M):
        state.pop(key, None)
    elif saved in NAMES or numbers[_CHARACTERS:].any():
        state[key] = _matrix(M, 0)
    return None


def _is_same(M: str | Transform, saved: str, summary: Tensor, stored: Tensor | None) -> bool:
    if saved in NAMES and _label(M) in NAMES:
        return saved == _label(M)
    names = _state_names(M)
    if saved not in NAMES and not summary.any():
        if names or stored is None:  # a transform in the state replaces the layer's
            return bool(names)
        tolerance = max(_SAME_MATRIX, torch.finfo(stored.dtype).eps)
        return _is_close(joined(stored), _matrix(M, len(stored)), tolerance)
    if names not in ([], ["matrix"]):
        return False
    own = _matrix(M, round(float(summary[0] * 256 + summary[1])))
    if saved in NAMES:
        return _is_close(_matrix(saved, len(own)), own, _SAME_MATRIX)
    return _is_close(summary[2:], _summary(own)[2:], _SAME_SUMMARY)


def _label(M: str | Transform) -> str:
    if isinstance(M, str | NamedTransform):
        return M if isinstance(M, str) else M.name
    return "matrix" if isinstance(M, MatrixTransform) else type(M).__name__


def _described(label: str) -> str:
    return repr(label) if label in NAMES else f"a {label}"


def _state_names(M: str | Transform) -> list[str]:
    return list(M.state_dict(keep_vars=True)) if isinstance(M, Transform) else []


def _matrix(M: str | Transform, n3: int) -> Tensor:
    """The matrix of `M`, on the host. Only a name reads `n3`."""
    if isinstance(M, str | NamedTransform):
        return NamedTransform(_label(M), n3 if isinstance(M, str) else M.n3).matrix
    if isinstance(M, MatrixTransform) and M.matrix.is_meta and M._original is not None:
        return M._original
    return as_matrix(M.matrix if isinstance(M, Transform) else M).detach().cpu()


def _summary(matrix: Tensor) -> Tensor:
    """n3 in two digits of base 256, and four fixed combinations of the entries."""
    n3 = len(matrix)
    probes = (
        torch.arange(8 * n3, dtype=torch.float64, device="cpu").square().cos().reshape(2, 4, n3)
    )
    sums = ((probes[0].to(torch.complex128) @ matrix.to(torch.complex128)) * probes[1]).mean(1)
    return torch.cat([probes.new_tensor(divmod(n3, 256)), sums.real, sums.imag])


def _is_close(first: Tensor, second: Tensor, tolerance: float) -> bool:
    first, second = first.cpu().to(torch.complex128), second.to(torch.complex128)
    return first.shape == second.shape and bool((first - second).norm() <= tolerance * first.norm())
