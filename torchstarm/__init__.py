"""The ⋆M tensor algebra and its semidefinite programs, in PyTorch."""

import importlib
import importlib.util
import sys
from typing import TYPE_CHECKING, Any

from torchstarm import _moved  # noqa: F401  (first, so that it sees every import)

if TYPE_CHECKING:
    from torchstarm import (
        datasets,
        estimators,
        io,
        linalg,
        nn,
        plot,
        sdp,
        sos,
        symmetry,
        transforms,
    )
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
    from torchstarm.nn import learn_transform
    from torchstarm.recovery._api import complete, robust_pca
    from torchstarm.recovery._impute import ImputationResult, impute
    from torchstarm.recovery._results import CompletionResult, RobustPCAResult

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
    "estimators",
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

# The names of the core, by the module that defines them.
_HOMES = {
    "_iterative.status": ("ConvergenceWarning", "Status"),
    "algebra": (
        "adjoint",
        "diag_embed",
        "eye",
        "facewise",
        "inner",
        "mode3",
        "product",
        "representative",
    ),
    "recovery._api": ("complete", "robust_pca"),
    "recovery._impute": ("ImputationResult", "impute"),
    "recovery._results": ("CompletionResult", "RobustPCAResult"),
}


def _import_core() -> None:
    for home, names in _HOMES.items():
        module = importlib.import_module(f"{__name__}.{home}")
        for name in names:
            globals().setdefault(name, getattr(module, name))


def __getattr__(name: str) -> Any:
    """Import each part when it is first used, so that the command's help needs no torch."""
    if name == "learn_transform":
        return importlib.import_module(f"{__name__}.nn").learn_transform
    if any(name in names for names in _HOMES.values()):
        _import_core()
        return globals()[name]
    module = f"{__name__}.{name}"
    if name.isidentifier() and not name.startswith("__") and importlib.util.find_spec(module):
        return importlib.import_module(module)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__


# Once torch is paid for, waiting gains nothing, and a saved graph may need our operators.
if "torch" in sys.modules:
    _import_core()
