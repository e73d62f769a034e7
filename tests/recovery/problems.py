"""Small recovery problems, and their objectives and optima in plain NumPy and cvxpy."""

import numpy as np
import torch

import torchstarm as ts
from tests import reference

MASKS = ["tubes", "entries"]
MODELS = {
    "plain": {},
    "smooth": {"smooth": (0, 1)},
    "smooth_tubes": {"smooth": (0, 2)},
    "noise": {"noise": 0.2},
    "smooth_noise": {"smooth": (1,), "noise": 0.2},
    "robust": {"weight": 0.6},
}


def random_mask(kind, shape, share=0.6, device="cpu", seed=0):
    """A mask that observes a whole tube in each row and column."""
    n1, n2, n3 = shape[-3:]
    generator = torch.Generator().manual_seed(seed)
    mask = torch.rand(n1, n2, 1 if kind == "tubes" else n3, generator=generator) < share
    for place in range(max(n1, n2)):
        mask[place % n1, place % n2] = True
    return mask.to(device)


def problem(kind, shape=(5, 4, 3), dtype=torch.float64, device="cpu", seed=0):
    Y = reference.random(*shape, dtype=dtype, device=device, seed=seed)
    return Y, random_mask(kind, shape, 0.5, device, seed)


def planted(n, rank, n3, M, dtype=torch.float64, device="cpu"):
    left = reference.random(n, rank, n3, dtype=dtype, device=device, seed=1)
    return ts.product(left, reference.random(rank, n, n3, dtype=dtype, device=device, seed=2), M)


def matrix_of(kind, condition, n3, seed=0):
    random = np.random.default_rng(seed)
    left, right = np.linalg.qr(random.standard_normal((2, n3, n3)))[0]
    values = np.geomspace(1, 1 / condition, n3)
    oblique = left * values @ right
    return {
        "oblique": oblique,
        "graded rows": values[:, None] * (left * np.geomspace(1, 0.3, n3) @ right),
        "graded columns": left * values,
        "row-orthogonal": values[:, None] * left,
        "complex": left * (values * np.exp(1j * np.arange(n3))) @ right,
        "paired": np.fft.fft(oblique, axis=0),  # conjugate rows, so real data stay real
    }[kind]


def solve(model, Y, mask, M="dct", **options):
    """The recovered tensor and the result."""
    if model == "robust":
        result = ts.robust_pca(Y, mask, M, **MODELS[model] | options)
        return result.low_rank, result
    result = ts.complete(Y, mask, M, **MODELS[model] | options)
    return result.X, result


def relative_error(X, truth):
    return float((X - truth).norm() / truth.norm())


def differences(X, settings):
    """Along the tubes, the last difference is a zero, so that M still fits."""
    return [
        np.diff(X, append=X[..., -1:]) if axis == 2 else np.diff(X, axis=axis - 3)
        for axis in settings.get("smooth", ())
    ] or [X]


def objective(model, X, Y, mask, matrix):
    X, Y, mask, settings = *map(reference.numpy, (X, Y, mask)), MODELS[model]
    parts = differences(X, settings)
    price = settings.get("weight", 0) * np.abs(mask * (X - Y)).sum((-3, -2, -1))
    return sum(reference.nuclear_norm(part, matrix) for part in parts) + price


def assert_certified(model, X, result, Y, mask, matrix, tol):
    """X is feasible, and anyone who recomputes its objective finds a gap within `tol`."""
    assert result.status == "optimal"
    rounding = 50 * torch.finfo(X.dtype).eps
    misfit = (X - Y)[mask.expand(Y.shape)]
    if model != "robust":
        noise = MODELS[model].get("noise", 0)
        assert misfit.abs().square().mean().sqrt() <= noise * (1 + rounding)
    value = objective(model, X, Y, mask, matrix)
    np.testing.assert_allclose(float(result.objective), value, rtol=max(rounding, 1e-9))
    assert -rounding * value <= value - float(result.lower_bound) <= tol * value


def optimum(model, Y, mask, matrix, is_complex):
    """The optimal value from an interior-point solver. Real and imaginary parts are kept apart."""
    import cvxpy as cp

    Y, settings = reference.numpy(Y), MODELS[model]
    seen = np.broadcast_to(reference.numpy(mask), Y.shape).ravel()
    real = cp.Variable(Y.size)
    imaginary = cp.Variable(Y.size) if is_complex else np.zeros(Y.size)
    units = np.eye(Y.size).reshape(Y.size, *Y.shape)
    cost = 0
    for part in differences(units, settings):
        for images in reference.slices(part, matrix).swapaxes(0, 1):
            linear, shape = images.reshape(Y.size, -1).T, images.shape[1:]
            A = cp.reshape(linear.real @ real - linear.imag @ imaginary, shape, order="C")
            B = cp.reshape(linear.imag @ real + linear.real @ imaginary, shape, order="C")
            if is_complex or np.iscomplexobj(matrix):
                cost += cp.normNuc(cp.bmat([[A, -B], [B, A]])) / 2
            else:
                cost += cp.normNuc(A)
    misfit = cp.vstack([(real - Y.real.ravel())[seen], (imaginary - Y.imag.ravel())[seen]])
    if model == "robust":
        cost, constraints = cost + settings["weight"] * cp.sum(cp.norm(misfit, 2, axis=0)), []
    elif "noise" in settings:
        constraints = [cp.norm(misfit, "fro") <= settings["noise"] * seen.sum() ** 0.5]
    else:
        constraints = [misfit == 0]
    return cp.Problem(cp.Minimize(cost), constraints).solve(cp.CLARABEL)
