"""The two ways to call the solver."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

from torch import Tensor

from torchstarm._inputs import TensorLike
from torchstarm._iterative.options import Options
from torchstarm.kernels import precision
from torchstarm.sdp import _pipeline
from torchstarm.sdp._block_problem import BlockProblem
from torchstarm.sdp._lowering.blocks import lower_blocks
from torchstarm.sdp._lowering.tensors import lower_tensors, read
from torchstarm.sdp._result import SDPResult
from torchstarm.transforms._transform import TransformLike

if TYPE_CHECKING:
    from torchstarm.symmetry import Representation


@precision.without_autocast
def solve(
    C: TensorLike,
    A: TensorLike | None,
    b: TensorLike | None,
    M: TransformLike,
    *,
    G: TensorLike | None = None,
    h: TensorLike | None = None,
    sense: str = "max",
    symmetry: "Representation | None" = None,
    method: str = "auto",
    tol: float = 1e-6,
    max_iter: int | None = None,
    time_limit: float | None = None,
    warm_start: SDPResult[Tensor] | None = None,
    progress: bool | None = None,
    polish: bool | None = None,
    kernel: str = "auto",
) -> SDPResult[Tensor]:
    """Maximise ⟨C, X⟩ subject to ⟨A[l], X⟩ = b[l], ⟨G[j], X⟩ ≤ h[j] and X ⪰_M 0.

    Only the Hermitian parts of `C`, `A` and `G` matter. Batch axes broadcast. `X`, `y`, `S` and
    `value` carry gradients to all the data and to `M`.

    Args:
        C: `(..., n, n, n3)`.
        A: `(..., m, n, n, n3)`, dense or sparse COO; None for no equalities.
        b: `(..., m)`.
        M: a row-orthogonal transform.
        G: inequalities, shaped like `A`.
        h: their bounds, shaped like `b`. `inf` means no bound.
        sense: `"max"` or `"min"`.
        symmetry: a representation. X is then confined to tensors with equivariant tubes, and tied
            slices share one block. `S` and the dual residual are projected onto those tensors too.
        method: `"auto"`, `"interior_point"`, `"admm"` or `"scs"`.
        tol: the error allowed in each constraint and in the value, each relative to its own size.
        max_iter: the most iterations; by default, a limit that suits the method.
        time_limit: seconds, after which the best point so far is returned.
        warm_start: the result of a problem with the same shapes.
        progress: whether to show a bar; by default on long runs in a terminal or a notebook.
        polish: whether the interior-point method ends with a Newton step. Without it X can be off
            by the root of `tol`. By default it does when gradients are needed or `tol` ≤ 1e-7.
        kernel: how ADMM projects before its exact finish: `"auto"`, `"exact"` or `"polynomial"`.

    Examples:
        With trace 1, the optimum is the largest eigenvalue of any transformed slice.

        >>> C = torch.randn(4, 4, 3, dtype=torch.float64)
        >>> C = C + ts.adjoint(C, "dct")
        >>> result = ts.sdp.solve(C, ts.eye(4, 3, "dct")[None], [1.0], "dct")
        >>> largest = torch.linalg.eigvalsh(ts.transforms.dct(3)(C).movedim(-1, 0)).max()
        >>> result.status, bool(torch.isclose(result.value, largest))
        ('optimal', True)
    """
    choices = {"method": method, "polish": polish, "kernel": kernel, "progress": progress}
    options = Options.starting_now(tol, max_iter, time_limit, warm_start=warm_start, **choices)
    lowered = lower_tensors(read(C, A, b, G, h), M, sense, symmetry, options.tol)
    result: Any = _pipeline.solve(lowered, options)
    return replace(result, X=result.X[0], S=result.S[0])


@precision.without_autocast
def solve_blocks(
    problem: BlockProblem,
    *,
    method: str = "auto",
    tol: float = 1e-6,
    max_iter: int | None = None,
    time_limit: float | None = None,
    warm_start: SDPResult[tuple[Tensor, ...]] | None = None,
    progress: bool | None = None,
    polish: bool | None = None,
    kernel: str = "auto",
) -> SDPResult[tuple[Tensor, ...]]:
    """Solve a block-diagonal SDP, such as one from `read_sdpa`. The keywords are those of `solve`.

    `X` and `S` are tuples of blocks, shaped like `problem.C`.

    Examples:
        >>> C, A = torch.tensor([[0.0, 1], [1, 0]]), torch.eye(2)[None]
        >>> problem = ts.sdp.BlockProblem([2], [C], [A], torch.tensor([3.0]))
        >>> round(ts.sdp.solve_blocks(problem).value.item(), 4)
        3.0
    """
    choices = {"method": method, "polish": polish, "kernel": kernel, "progress": progress}
    options = Options.starting_now(tol, max_iter, time_limit, warm_start=warm_start, **choices)
    return _pipeline.solve(lower_blocks(problem), options)
