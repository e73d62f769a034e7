"""The block-diagonal SDP as users state it."""

from collections.abc import Sequence
from dataclasses import dataclass

from torch import Tensor


@dataclass(frozen=True, repr=False, eq=False)
class BlockProblem:
    """max `Σⱼ⟨C[j], X[j]⟩` subject to `Σⱼ⟨A[j][l], X[j]⟩ = b[l]` and every `X[j] ⪰ 0`.

    Attributes:
        sizes: the order of each block; negative for a diagonal block, as in SDPA files.
        C: per block `(..., n, n)`, or `(..., n)` if it is diagonal.
        A: per block `(..., m, n, n)`, or `(..., m, n)` if it is diagonal; dense or sparse COO.
        b: `(..., m)`.
        sense: `"max"` or `"min"`.
    """

    sizes: Sequence[int]
    C: Sequence[Tensor]
    A: Sequence[Tensor]
    b: Tensor
    sense: str = "max"

    def __repr__(self) -> str:
        order = sum(abs(size) for size in self.sizes)
        return f"BlockProblem(blocks={len(self.sizes)}, order={order}, m={self.b.shape[-1]})"
