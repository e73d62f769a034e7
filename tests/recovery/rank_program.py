"""What each process of `test_sharded.py` runs: `rank_program.py RANK COUNT FOLDER`."""

import datetime
import os
import sys
from pathlib import Path

import torch
import torch.distributed as dist

import torchstarm as ts
from tests import reference
from tests.recovery.problems import matrix_of, problem, solve
from torchstarm._iterative.options import Options
from torchstarm.recovery._processes import Processes

TOL = 1e-3
# model, mask, transform, shape, dtype, kernel. No axis divides evenly, and some leave a rank idle.
CASES = [
    ("plain", "tubes", "dct", (7, 6, 5), torch.float64, "auto"),
    ("plain", "tubes", "dft", (7, 6, 5), torch.float32, "subspace"),
    ("smooth", "tubes", "dct", (7, 6, 1), torch.float64, "auto"),
    ("plain", "entries", "dct", (7, 6, 5), torch.float64, "auto"),
    ("plain", "entries", "dft", (7, 6, 5), torch.float32, "subspace"),
    ("plain", "entries", "invertible", (5, 4, 3), torch.complex128, "auto"),
    ("plain", "entries", "dct", (3, 5, 4, 3), torch.float64, "auto"),
    ("smooth", "entries", "dft", (5, 3, 5), torch.float64, "auto"),
    ("smooth_tubes", "tubes", "invertible", (5, 4, 3), torch.float64, "auto"),
    ("smooth_noise", "entries", "dct", (1, 5, 3), torch.float64, "auto"),
    ("noise", "tubes", "dft", (5, 4, 1), torch.float64, "subspace"),
    ("robust", "entries", "dct", (5, 4, 3), torch.float64, "auto"),
    ("robust", "tubes", "dct", (1, 4, 1), torch.float64, "polynomial"),
    ("smooth_noise", "entries", "ill", (1, 5, 3), torch.float64, "auto"),
    ("smooth", "entries", "ill", (5, 4, 3), torch.float64, "auto"),
    ("robust", "entries", "ill", (1, 4, 3), torch.float64, "auto"),
]


def transform(kind, n3):
    if kind == "ill":
        return (30 * matrix_of("oblique", 1000, n3),) * 2
    return reference.transform(kind, n3)


def run_case(case, group=None):
    model, mask, kind, shape, dtype, kernel = case
    (Y, mask), (M, _) = problem(mask, shape, dtype), transform(kind, shape[-1])
    options = {"tol": TOL, "kernel": kernel, "group": group}
    X, result = solve(model, Y.requires_grad_(), mask, M, **options)
    with torch.no_grad():
        warm = solve(model, Y, mask, M, warm_start=result, **options)[1]
    result.objective.sum().backward()
    names = ("objective", "lower_bound", "converged", "iterations", "history")
    found = {name: getattr(result, name).detach() for name in names}
    return found | {"X": X.detach(), "gradient": Y.grad, "warm_iterations": warm.iterations}


def collectives_in(call):
    count, original = 0, Processes._call

    def counted(*arguments):
        nonlocal count
        count += 1
        original(*arguments)

    Processes._call = counted
    call()
    Processes._call = original
    return count


def error_of(call):
    try:
        call()
    except (ValueError, RuntimeError) as error:
        return f"{type(error).__name__}: {error}"
    return "no error"


def main(rank, count, folder):
    timeout = datetime.timedelta(hours=1)  # so that it is not what ends a wait for a dead rank
    store = dist.FileStore(str(folder / "store"), count)
    dist.init_process_group("gloo", store=store, rank=rank, world_size=count, timeout=timeout)
    group = dist.group.WORLD
    (Y, tubes), entries = problem("tubes"), problem("entries")[1]
    report = {
        "cases": [run_case(case, group) for case in CASES],
        "collectives": [
            collectives_in(lambda tol=tol: ts.complete(Y, tubes, tol=tol, group=group))
            for tol in (0.1, 1e-8)
        ],
        "mismatch": error_of(lambda: ts.complete(Y, entries.roll(rank, 0), group=group)),
    }
    late = ts.complete(Y, entries, time_limit=None if rank else 0, group=group)
    report["late"] = str(late.status)
    torch.save(report, folder / f"{rank}.pt")

    if rank == count - 1:
        Options.is_late = lambda _: os._exit(9)  # dies in the middle of an iteration
    for mask in (entries, tubes):
        print(error_of(lambda mask=mask: ts.complete(Y, mask, group=group)), flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]), int(sys.argv[2]), Path(sys.argv[3]))
