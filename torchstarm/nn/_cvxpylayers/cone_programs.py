"""The parametrised cvxpy problems of the reference back end."""

import functools
from typing import Any

import torch

_CACHED_SHAPES = 16


@functools.lru_cache(maxsize=_CACHED_SHAPES)
def completion_layer(n1: int, n2: int, width: int, count: int, is_complex: bool) -> Any:
    """(tubes, mask, transform) ↦ completed tubes `(n1·n2, width)`, all in real numbers.

    The columns of tubes·transform are the `count` slices, followed by any imaginary parts.
    """
    import cvxpy as cp

    X = cp.Variable((n1 * n2, width))
    tubes, mask = cp.Parameter(X.shape), cp.Parameter(X.shape)
    transform = cp.Parameter((width, 2 * count if is_complex else count))
    slices = [cp.reshape(X @ transform[:, k], (n1, n2), "C") for k in range(transform.shape[1])]
    if is_complex:
        slices = [_embedded(*parts) for parts in zip(slices[:count], slices[count:], strict=True)]
    norm = sum(cp.normNuc(matrix) for matrix in slices)
    problem = cp.Problem(cp.Minimize(norm), [cp.multiply(mask, X) == tubes])
    return _layer(problem, [tubes, mask, transform], [X])


@functools.lru_cache(maxsize=_CACHED_SHAPES)
def sdp_layer(n: int, count: int, equalities: int, inequalities: int, is_complex: bool) -> Any:
    """(objective, rows, bounds) ↦ the `count` maximising slices, then the multipliers.

    A Hermitian slice is held as one real matrix, the sum of its real and imaginary parts.
    """
    import cvxpy as cp

    slices = [cp.Variable((n, n), symmetric=not is_complex) for _ in range(count)]
    x = cp.hstack([cp.vec(V, "C") for V in slices])
    cones = [(_embedded(V + V.T, V - V.T) / 2 if is_complex else V) >> 0 for V in slices]
    parameters, constraints = [cp.Parameter(x.size)], []
    if total := equalities + inequalities:
        rows, bounds = cp.Parameter((total, x.size)), cp.Parameter(total)
        parameters += [rows, bounds]
        excess = rows @ x - bounds
        constraints += [excess[:equalities] == 0] if equalities else []
        constraints += [excess[equalities:] <= 0] if inequalities else []
    problem = cp.Problem(cp.Maximize(parameters[0] @ x), cones + constraints)
    multipliers = [constraint.dual_variables[0] for constraint in constraints]
    return _layer(problem, parameters, slices + multipliers)


def _embedded(real: Any, imaginary: Any) -> Any:
    """The real matrix with the singular values or eigenvalues of a complex one, each twice."""
    import cvxpy as cp

    return cp.bmat([[real, -imaginary], [imaginary, real]])


def _layer(problem: Any, parameters: list[Any], variables: list[Any]) -> Any:
    from cvxpylayers.torch import CvxpyLayer

    with torch.device("cpu"):
        return CvxpyLayer(problem, parameters, variables)
