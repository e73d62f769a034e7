"""What a call asks of the device: operators, waits and arithmetic."""

import sys
from collections import Counter
from collections.abc import Callable
from types import FrameType
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from benchmarks.arithmetic import flops

_PRODUCTS = ("mm", "bmm", "addmm", "baddbmm")
# On CUDA these read their status back, so each is also a wait.
_SPECTRAL = ("_linalg_svd", "_linalg_eigh")
# Under a dispatch mode these call the two above for vectors too, which they do not need.
_VALUES_ALONE = ("linalg_svdvals", "linalg_eigvalsh")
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
        flops: by real dtype, the arithmetic of products, factorisations and FFTs.
        product_flops: that of the products alone.
    """

    def __init__(self) -> None:
        super().__init__()
        self.calls: Counter[str] = Counter()
        self.flops: Counter[torch.dtype] = Counter()
        self.views = self.waits = self.product_flops = 0
        self._values_alone: str | None = None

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
        with self:  # inside our operators, torch leaves those like `matmul` whole
            parts = operator.decompose(*arguments, **keywords)
        if parts is not NotImplemented:
            return parts
        result, name = (
            operator(*arguments, **keywords),
            operator.overloadpacket.__name__.rstrip("_"),
        )
        if operator.is_view:
            self.views += 1
            return result
        self.calls[name] += 1
        self.waits += _waits(name, arguments)
        asked = self._values_alone if self._values_alone and name in _SPECTRAL else name
        if count := round(flops(asked, arguments, keywords, result)):
            self.flops[arguments[0].dtype.to_real()] += count
            self.product_flops += count * (name in _PRODUCTS)
        return result

    def on_call(self, frame: FrameType, event: str, function: Any) -> None:
        """A profiler, for what the dispatcher does not show."""
        if event == "c_call" and function.__name__ == "tolist":
            self.waits += isinstance(function.__self__, Tensor)
        elif event.startswith("c_") and function.__name__ in _VALUES_ALONE:
            self._values_alone = function.__name__ if event == "c_call" else None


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
