"""The ⋆M tensor algebra and its semidefinite programs, in PyTorch."""

import importlib
from typing import TYPE_CHECKING, Any

from torchstarm import _moved, transforms  # noqa: F401  (first, so that it sees every import)
from torchstarm._iterative.status import ConvergenceWarning, Status
from torchstarm.algebra import (
    adjoint,
    diag_embed,
    eye,
    facewise,
    inner,
    mode3,
    product,
    representative,
)
from torchstarm.recovery._api import complete, robust_pca
from torchstarm.recovery._impute import ImputationResult, impute
from torchstarm.recovery._results import CompletionResult, RobustPCAResult

if TYPE_CHECKING:
    from torchstarm import datasets, io, linalg, nn, plot, sdp, sos, symmetry
    from torchstarm.nn import learn_transform

__version__ = "0.1.0"

__all__ = [
    "CompletionResult",
    "ConvergenceWarning",
    "ImputationResult",
    "RobustPCAResult",
    "Status",
    "adjoint",
    "complete",
    "datasets",
    "diag_embed",
    "eye",
    "facewise",
    "impute",
    "inner",
    "io",
    "learn_transform",
    "linalg",
    "mode3",
    "nn",
    "plot",
    "product",
    "representative",
    "robust_pca",
    "sdp",
    "sos",
    "symmetry",
    "transforms",
]


def __getattr__(name: str) -> Any:
    """Import a subpackage when it is first used, which keeps `import torchstarm` quick."""
    if name == "learn_transform":
        return importlib.import_module(f"{__name__}.nn").learn_transform
    if name in __all__:
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
