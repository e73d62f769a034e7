"""Matrix products alone against factorisations: by themselves, and inside the solvers."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor

import torchstarm as ts
from benchmarks.counting import counted
from benchmarks.harness import print_table, timed
from torchstarm.kernels import polynomial, precision, spectral

_BATCHES = ((512, 8), (128, 32), (32, 64), (16, 145))  # (matrices, order)
_COMPLETIONS, _PROGRAMS = ((24, 32), (96, 16)), ((8, 8), (32, 8))  # (order, slices)
_CONSTRAINTS, _SDP_TOL = 20, 1e-4


def run(device: torch.device) -> None:
    torch.manual_seed(0)
    print_table(
        "One call on a batch of Gaussian matrices, float32; errors are against float64",
        [
            *("operation", "batch", "path", "ms", "error / ‖A‖"),
            *("operators", "factorisations", "products", "GFLOP in products"),
        ],
        _kernel_rows(device),
    )
    print_table(
        "Inside the solvers, which always finish and certify exactly",
        ["problem", "kernel", "seconds", "iterations", "status", "objective", "gap"],
        _solver_rows(device),
    )


def _kernel_rows(device: torch.device) -> Iterator[list[object]]:
    for name in ("shrink", "project_psd"):
        for count, order in _BATCHES:
            A, tau = torch.randn(count, order, order), torch.full((count,), order**0.5)
            inputs = (A, tau) if name == "shrink" else ((A + A.mT) / 2,)
            truth = _definition(*(tensor.double() for tensor in inputs))
            for path, module in (("exact", spectral), ("polynomial", polynomial)):
                work = partial(getattr(module, name), *(tensor.to(device) for tensor in inputs))
                counts = counted(work)
                seconds, result = timed(work, device, repeats=3)
                error = float((result.cpu() - truth).norm() / inputs[0].norm())
                calls = counts.calls.total(), counts.factorisations, counts.products
                batch = f"{count} of {order}×{order}"
                yield [name, batch, path, 1e3 * seconds, error, *calls, counts.product_flops / 1e9]


def _definition(A: Tensor, tau: Tensor | None = None) -> Tensor:
    if tau is None:
        values, vectors = torch.linalg.eigh(A)
        return (vectors * values.relu()[:, None]) @ vectors.mT
    U, values, Vh = torch.linalg.svd(A)
    return (U * (values - tau[:, None]).relu()[:, None]) @ Vh


def _solver_rows(device: torch.device) -> Iterator[list[object]]:
    for n, n3 in _COMPLETIONS:
        Y = ts.product(torch.randn(n, 4, n3), torch.randn(4, n, n3), "dct")
        Y, seen = (Y + 0.1 * torch.randn_like(Y)).to(device), torch.rand(n, n) < 0.5
        for kernel in ("exact", "subspace", "polynomial"):
            seconds, r = timed(partial(ts.complete, Y, seen, kernel=kernel), device, repeats=2)
            yield [f"complete {n}×{n}×{n3}", kernel, seconds, *_outcome(r, r.objective)]
    dtype = precision.widest(torch.float32, device)
    for n, n3 in _PROGRAMS:
        unit = ts.eye(n, n3, "dct", dtype=dtype)
        C, A = torch.randn(n, n, n3, dtype=dtype), torch.randn(_CONSTRAINTS, n, n, n3, dtype=dtype)
        A[0] = unit  # a fixed trace bounds the problem, and X = I is feasible
        data = [tensor.to(device) for tensor in (C, A, ts.inner(A, unit))]
        for kernel in ("exact", "polynomial"):
            solve = partial(ts.sdp.solve, *data, "dct", method="admm", tol=_SDP_TOL, kernel=kernel)
            seconds, s = timed(solve, device, repeats=2)
            yield [f"ADMM {n}×{n}×{n3}", kernel, seconds, *_outcome(s, s.value)]


def _outcome(result: Any, objective: Tensor) -> list[object]:
    return [int(result.iterations), result.status, f"{float(objective):.6g}", float(result.gap)]
