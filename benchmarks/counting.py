"""What a call asks of the device: operators, waits and arithmetic."""

import sys
from collections import Counter
from collections.abc import Callable
from types import FrameType
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

_PRODUCTS = ("mm", "bmm", "addmm", "baddbmm")
# On CUDA these read their status back, so each is also a wait.
_SPECTRAL = ("_linalg_svd", "_linalg_eigh")
_READ_BY_THE_HOST = (
    *("_local_scalar_dense", "item", "is_nonzero", "equal", "allclose", "nonzero"),
    *("masked_select", "_unique2", "unique_dim", "unique_consecutive", "bincount", "_coalesce"),
    *("_linalg_check_errors", *_SPECTRAL),
)


class Counts(TorchDispatchMode):
    """Counts torch's operators. One of ours is opened, and what it calls is counted instead.

    Attributes:
        calls: by name, the operators that are not views.
        views: how many others there were. They cost the interpreter's time, but no launch.
        waits: how often the host would wait for a device.
        product_flops: the arithmetic of the matrix products.
    """

    def __init__(self) -> None:
        super().__init__()
        self.calls: Counter[str] = Counter()
        self.views = self.waits = self.product_flops = 0

    @property
    def products(self) -> int:
        return sum(self.calls[name] for name in _PRODUCTS)

    @property
    def factorisations(self) -> int:
        return sum(self.calls[name] for name in _SPECTRAL)

    def __torch_dispatch__(
        self, operator: Any, types: Any, arguments: Any = (), keywords: Any = None
    ) -> Any:
        keywords = keywords or {}
        if operator.namespace == "torchstarm":
            device = next(value for value in arguments if isinstance(value, Tensor)).device
            backend = getattr(torch._C.DispatchKey, device.type.upper())
            with self:
                return operator.redispatch(torch._C.DispatchKeySet(backend), *arguments, **keywords)
        result, name = (
            operator(*arguments, **keywords),
            operator.overloadpacket.__name__.rstrip("_"),
        )
        if operator.is_view:
            self.views += 1
            return result
        self.calls[name] += 1
        self.waits += _waits(name, arguments)
        if name in _PRODUCTS:
            self.product_flops += 2 * result.numel() * arguments[-1].shape[-2]
        return result

    def on_call(self, frame: FrameType, event: str, function: Any) -> None:
        """A profiler for `tolist`, which waits without passing through the dispatcher."""
        if event == "c_call" and function.__name__ == "tolist":
            self.waits += isinstance(function.__self__, Tensor)


def counted(work: Callable[[], object]) -> Counts:
    threads, profiler = torch.get_num_threads(), sys.getprofile()
    torch.set_num_threads(1)  # worker threads would escape the count
    try:
        with Counts() as counts:
            sys.setprofile(counts.on_call)
            work()
    finally:
        sys.setprofile(profiler)
        torch.set_num_threads(threads)
    return counts


def _waits(name: str, arguments: Any) -> bool:
    if name in ("index", "index_put", "_index_put_impl"):
        return any(index is not None and index.dtype == torch.bool for index in arguments[1])
    return name in _READ_BY_THE_HOST
