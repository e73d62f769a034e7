"""Estimators for scikit-learn, which is imported only when one of them is first used."""

import importlib.util
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torchstarm.estimators._tcam import TCAM

__all__ = ["TCAM"]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    if importlib.util.find_spec("sklearn") is None:
        raise ImportError(f"{name} needs scikit-learn: pip install 'torchstarm[sklearn]'")
    return getattr(importlib.import_module(f"{__name__}._tcam"), name)


def __dir__() -> list[str]:
    return __all__
