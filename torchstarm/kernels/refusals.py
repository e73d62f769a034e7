"""Errors that depend on values, raised under `torch.compile` and `vmap` as they are eagerly."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchstarm.kernels import tracing


class SliceError(ValueError, torch.linalg.LinAlgError):  # type: ignore[name-defined,misc]
    """A slice is unfit. Handlers written for bad input or for `torch.linalg` both catch it."""


def refuse(result: Tensor, unfit: Tensor, message: str, names: Sequence[int] = ()) -> Tensor:
    """`result`, unless one of the flags `unfit` is set. Go on with what this returns.

    With the `names` of slices, the flags are `(..., count)`, and the first fills `{}` in `message`.
    """
    if tracing.has_values(unfit):
        if unfit.any():
            _refuse(unfit, message, list(names))
        return result
    # A compiler would drop a check on which nothing depends.
    return result * _refuse(unfit, message, list(names))[0].all()


@tracing.opaque(lambda unfit, message, names: [torch.empty_like(unfit)])
def _refuse(unfit: Tensor, message: str, names: list[int]) -> list[Tensor]:
    if not unfit.any():
        return [torch.ones_like(unfit)]
    if not names:
        raise ValueError(message)
    *item, index = unfit.nonzero()[0].tolist()
    where = f"transformed slice {names[index]}"
    if item:
        where += f" of batch item {item[0] if len(item) == 1 else tuple(item)}"
    raise SliceError(message.replace("{}", where))
