"""The two ways to call the solver."""

from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchstarm._inputs import TensorLike, check_choice
from torchstarm._iterative.options import checked_keywords
from torchstarm._iterative.status import INFEASIBLE, OPTIMAL
from torchstarm.kernels import precision
from torchstarm.kernels.tracing import wants_gradient
from torchstarm.sdp._block_problem import BlockProblem
from torchstarm.sdp._lowering.arrays import Lowered
from torchstarm.sdp._lowering.blocks import lower_blocks
from torchstarm.sdp._lowering.tensors import lower_tensors, read
from torchstarm.sdp._methods.plan import METHODS
from torchstarm.sdp._ops import solve_sdp
from torchstarm.sdp._pipeline import Outcome
from torchstarm.sdp._program.packed import Packed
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
    reduce: str | bool = "auto",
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
        method: `"auto"`, `"interior_point"`, `"low_rank"`, `"admm"` or `"scs"`.
        tol: the error allowed in each constraint and in the value, each relative to its own size.
        max_iter: the most iterations; by default, a limit that suits the method.
        time_limit: seconds, after which the best point so far is returned.
        warm_start: the result of a problem with the same shapes.
        progress: whether to show a bar; by default on long runs in a terminal or a notebook.
        polish: whether the interior-point method ends with a Newton step. Without it X can be off
            by the root of `tol`. By default it does when gradients are needed or `tol` ≤ 1e-7.
        kernel: how ADMM projects before its exact finish: `"auto"`, `"exact"` or `"polynomial"`.
        reduce: `"auto"` looks for symmetry, and solves a smaller problem if there is any. The
            result's `reductions` says what was used. False skips the search. True searches even
            where a quick look sees no symmetry, as when constraints are written unevenly.

    Examples:
        With trace 1, the optimum is the largest eigenvalue of any transformed slice.

        >>> C = torch.randn(4, 4, 3, dtype=torch.float64)
        >>> C = C + ts.adjoint(C, "dct")
        >>> result = ts.sdp.solve(C, ts.eye(4, 3, "dct")[None], [1.0], "dct")
        >>> largest = torch.linalg.eigvalsh(ts.transforms.dct(3)(C).movedim(-1, 0)).max()
        >>> result.status, bool(torch.isclose(result.value, largest))
        ('optimal', True)
    """
    choices = method, tol, max_iter, time_limit, warm_start, progress, polish, kernel, reduce
    return solve_tensors(C, A, b, M, G, h, sense, symmetry, *choices, in_layer=False)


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
    reduce: str | bool = "auto",
) -> SDPResult[tuple[Tensor, ...]]:
    """Solve a block-diagonal SDP, such as one from `read_sdpa`. The keywords are those of `solve`.

    `X` and `S` are tuples of blocks, shaped like `problem.C`.

    Examples:
        >>> C, A = torch.tensor([[0.0, 1], [1, 0]]), torch.eye(2)[None]
        >>> problem = ts.sdp.BlockProblem([2], [C], [A], torch.tensor([3.0]))
        >>> round(ts.sdp.solve_blocks(problem).value.item(), 4)
        3.0
    """
    keywords = *checked_keywords(tol, max_iter, time_limit, progress, kernel), method, polish
    return _solve(lower_blocks(problem), warm_start, keywords, reduce, in_layer=False)


@precision.without_autocast
def solve_tensors(
    C: Any,
    A: Any,
    b: Any,
    M: TransformLike,
    G: Any = None,
    h: Any = None,
    sense: str = "max",
    symmetry: Any = None,
    method: str = "auto",
    tol: float = 1e-6,
    max_iter: int | None = None,
    time_limit: float | None = None,
    warm_start: Any = None,
    progress: bool | None = None,
    polish: bool | None = None,
    kernel: str = "auto",
    reduce: str | bool = "auto",
    *,
    in_layer: bool,
) -> SDPResult[Tensor]:
    """`solve`. In a layer it polishes by default, and warns of items that have no solution."""
    keywords = *checked_keywords(tol, max_iter, time_limit, progress, kernel), method, polish
    lowered = lower_tensors(read(C, A, b, G, h), M, sense, symmetry, keywords[0])
    return _solve(lowered, warm_start, keywords, reduce, in_layer)


def _solve(
    lowered: Lowered, warm_start: Any, keywords: tuple[Any, ...], reduce: Any, in_layer: bool
) -> Any:
    """Call the operator, and lift its outcome. No step depends on a value, so all can be traced."""
    program, batch, dtype, sign, lift = lowered
    check_choice(keywords[-2], "method", ("auto", *METHODS))
    if not isinstance(reduce, bool) and not (isinstance(reduce, str) and reduce == "auto"):
        raise ValueError(f"reduce must be 'auto', True or False, got {reduce!r}")
    start, is_differentiated = _as_start(warm_start, program), wants_gradient(*program[:3])
    flags = is_differentiated, in_layer, reduce if isinstance(reduce, bool) else None
    found = Outcome(*solve_sdp(*program, *start, *keywords, *flags))

    def batched(values: Tensor) -> Tensor:
        return values.reshape((*batch, *values.shape[1:]))

    y = torch.where(found.codes == INFEASIBLE, 1, sign)[:, None] * found.y
    errors, codes = batched(found.errors.to(precision.at_least_single(dtype))), batched(found.codes)
    return SDPResult(
        X=lift(found.x, False),
        y=batched(y.to(dtype)),
        S=lift(found.s, True),
        value=batched(sign * found.value).to(errors.dtype),
        gap=errors[..., 2],
        primal_residual=errors[..., 0],
        dual_residual=errors[..., 1],
        status=codes,  # type: ignore[arg-type]
        converged=codes == OPTIMAL,
        iterations=batched(found.iterations),
        method=found.method,  # type: ignore[arg-type]
        history=found.history,
        _point=(found.x.detach(), found.y.detach(), found.s.detach()),
        _reductions=found.reductions,
    )


def _as_start(warm_start: Any, program: Packed) -> list[Tensor | None]:
    if warm_start is None:
        return [None] * 3
    if not isinstance(warm_start, SDPResult):
        raise TypeError(f"warm_start must be an earlier result, got {type(warm_start).__name__}")
    (items, size), m = program.c.shape, program.b.shape[1]
    x, y, _ = parts = [part.detach().flatten(0, -2).to(program.c) for part in warm_start._point]
    if (x.shape[1], y.shape[1]) != (size + program.bounds, m) or len(x) not in (1, items):
        raise ValueError("warm_start must come from a problem with the same shapes as this one")
    return [part.expand(items, -1) for part in parts]
