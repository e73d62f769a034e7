"""Semidefinite programs over the M-PSD cone, and the block-diagonal programs that they become."""

from torchstarm.sdp import forms, modelling
from torchstarm.sdp._api import solve, solve_blocks
from torchstarm.sdp._block_problem import BlockProblem
from torchstarm.sdp._bridges.sdpa import read_sdpa
from torchstarm.sdp._result import SDPResult

__all__ = [
    "BlockProblem",
    "SDPResult",
    "forms",
    "modelling",
    "read_sdpa",
    "solve",
    "solve_blocks",
]
