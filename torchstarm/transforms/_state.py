"""Modules whose tensors come whole through casts, the `meta` device and checkpoints."""

from collections.abc import Callable
from typing import Any, Self, TypeGuard

import torch
from torch import Tensor, nn

from torchstarm.kernels import precision, tracing


class Shareable(nn.Module):
    """A module that several layers may hold, so that a `state_dict` names it several times."""

    # The list of missing keys of the last load, which tells loads apart, and our prefixes in it.
    _visits: tuple[list[str] | None, list[str]] = (None, [])

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        for key in () if keep_vars else (prefix + name for name in self._own_names()):
            if _is_plain(value := destination.get(key)):
                # safetensors refuses tensors that share memory, or are not contiguous.
                others = (other for name, other in destination.items() if name != key)
                if any(_is_plain(each) and each.data_ptr() == value.data_ptr() for each in others):
                    value = value.clone()
                destination[key] = value.resolve_conj().contiguous()

    def _load_from_state_dict(  # type: ignore[override]
        self, state: Any, prefix: str, metadata: Any, strict: bool, missing: list[str], *rest: Any
    ) -> None:
        load, prefixes = self._visits
        self._visits = missing, [*prefixes, prefix] if load is missing else [prefix]
        for name, parameter in self.named_parameters(recurse=False) if load is missing else ():
            # torch shards a whole checkpoint under only the first name of a shared module.
            if is_sharded(parameter) and _is_plain(state.get(prefix + name)):
                del state[prefix + name]
        super()._load_from_state_dict(state, prefix, metadata, strict, missing, *rest)
        # A file may hold shared tensors under only one of their names.
        for name in self._own_names():
            keys = {each + name for each in self._visits[1]}
            if not keys.issubset(missing):
                missing[:] = [key for key in missing if key not in keys]

    def _own_names(self) -> list[str]:
        return [*self._parameters, *self._buffers]


class Anchored(nn.Module):
    """A module that keeps a copy on the host of its given tensor, which no reset could draw anew.

    A subclass names that tensor in `_given`, and calls `_remember` once it is set.
    """

    _given: str
    _original: Tensor | None = None

    def _remember(self) -> None:
        tensor = getattr(self, self._given)
        if tracing.has_values(tensor) and not tracing.is_transformed() and not is_sharded(tensor):
            self._original = tensor.detach().to("cpu", copy=True)

    @torch.no_grad()
    def _restore(self) -> None:
        tensor = getattr(self, self._given)
        if self._original is not None:
            fill(tensor, self._original)
        else:  # it was given on `meta`, and only a state_dict can tell its values
            tensor.fill_(torch.nan)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        was_meta = getattr(self, self._given).is_meta
        super()._apply(fn, recurse)
        if was_meta and not getattr(self, self._given).is_meta:
            self._restore()
        return self

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "_original" not in state:
            self._remember()

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        key = prefix + self._given
        if not keep_vars and _is_plain(destination.get(key)) and destination[key].is_complex():
            destination[key] = torch.view_as_real(
                destination[key].resolve_conj()
            )  # for safetensors

    def _load_from_state_dict(self, state: Any, prefix: str, *rest: Any) -> None:  # type: ignore[override]
        key, own = prefix + self._given, getattr(self, self._given)
        if _is_plain(saved := state.get(key)):
            known = self._original if own.is_meta else own.detach()
            if saved.itemsize < 4 and _is_plain(known) and _rounds_to(known, saved):
                state[key] = known.clone()  # a checkpoint in half precision does not round it
            elif own.is_complex():
                state[key] = joined(saved)
        super()._load_from_state_dict(state, prefix, *rest)
        if key in state and not own.requires_grad:
            self._remember()


def joined(parts: Tensor) -> Tensor:
    """A matrix from its stored form, in which a third axis holds real and imaginary parts."""
    if parts.ndim != 3:
        return parts
    return torch.view_as_complex(parts.to(precision.at_least_single(parts.dtype)).contiguous())


def converted(tensor: Tensor, fn: Callable[[Tensor], Tensor]) -> Tensor:
    """`fn(tensor)` for a module's cast or move, but never below single, and never losing values."""
    # Transforms are double by default, which must not stop a model from moving to any device.
    target = fn(torch.empty(0, dtype=torch.float32, device="cpu")).device
    if not precision.has_float64(target) and precision.real_of(tensor.dtype) == torch.float64:
        tensor = tensor.to(precision.widest(tensor.dtype, target))
    blank = torch.empty(0, dtype=tensor.dtype, device=tensor.device)
    like = fn(blank)
    if like is blank or tensor.numel() == 0:
        return fn(tensor)
    dtype = tensor.dtype
    if tensor.is_complex():
        dtype = precision.complex_of(like.dtype)
    elif tensor.is_floating_point():
        dtype = precision.at_least_single(like.dtype)
    if tensor.is_meta:
        return fn(tensor.to(dtype)) if like.dtype == dtype else tensor.to(dtype)
    return tensor.to(like.device, dtype)


def is_sharded(tensor: Tensor) -> bool:
    """Whether FSDP has dealt this parameter out, as it is outside a forward pass."""
    return hasattr(tensor, "device_mesh")


def whole(tensor: Any) -> Tensor:
    return tensor.full_tensor() if is_sharded(tensor) else tensor


def fill(tensor: Any, values: Tensor) -> None:
    """`tensor.copy_(values)`. A sharded tensor takes its share of the first rank's values."""
    if is_sharded(tensor) and not tensor.is_meta:
        from torch.distributed.tensor import distribute_tensor

        values = distribute_tensor(values.to(tensor.dtype), tensor.device_mesh, tensor.placements)
    if not tensor.is_meta:
        tensor.copy_(values)


def _rounds_to(exact: Tensor, saved: Tensor) -> bool:
    parts = torch.view_as_real(exact.resolve_conj()) if exact.is_complex() else exact
    return torch.equal(saved, parts.to(saved))


def _is_plain(value: Any) -> TypeGuard[Tensor]:
    return (
        type(value) in (Tensor, nn.Parameter)
        and value.layout == torch.strided
        and not value.is_meta
    )
