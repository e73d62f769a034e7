"""Semidefinite programs over the M-PSD cone, and the block-diagonal programs that they become."""

from typing import TYPE_CHECKING, Any

from torchstarm.sdp import forms, modelling
from torchstarm.sdp._api import solve, solve_blocks
from torchstarm.sdp._block_problem import BlockProblem
from torchstarm.sdp._bridges import lazy
from torchstarm.sdp._bridges.sdpa import read_sdpa
from torchstarm.sdp._result import SDPResult

if TYPE_CHECKING:
    from torchstarm.sdp._bridges.cvxpy import CvxpySolver
    from torchstarm.sdp._bridges.cvxpylayers import CvxpylayersSolver

__all__ = [
    "BlockProblem",
    "CvxpySolver",
    "CvxpylayersSolver",
    "SDPResult",
    "forms",
    "modelling",
    "read_sdpa",
    "solve",
    "solve_blocks",
]


def __getattr__(name: str) -> Any:
    """Import cvxpy or cvxpylayers only when our solver for it is first used."""
    if name in lazy.SOLVERS:
        return lazy.solver_class(name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
