"""Larger SDPs and coupled M-SDPs at 1e-6, beside CSDP and SDPA with as many threads as we have."""

import gzip
import shutil
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from statistics import geometric_mean

import numpy as np
import torch

import torchstarm as ts
from benchmarks.harness import best_in_turn, data_path, print_table, ratio, timed
from benchmarks.programs import Answer, sdpa_main_loop, with_csdp, with_sdpa, write_sdpa
from benchmarks.sdp import as_blocks, dense_problems, diagonal_tubes
from benchmarks.sdplib import Mark, fault, with_torchstarm

TOLERANCE, CAP = 1e-6, 20.0
# A solver that took longer than this runs only once.
_REPEATED, _ROUNDS = 4.0, 3

# From SDPLIB 1.2 (Borchers, 1999), Kočvara's structural problems and the DIMACS library.
PUBLISHED = {
    "arch0": "5.66517e-01",
    "buck2": "292.3683",
    "control5": "1.68836e+01",
    "copo14": "0.000000",
    "gpp250-1": "-1.5445e+01",
    "mater-2": "-1.415919e+02",
    "maxG11": "6.291648e+02",
    "mcp500-1": "5.981485e+02",
    "qpG11": "2.448659e+03",
    "shmup2": "3462.427",
    "ss30": "2.02395e+01",
    "theta4": "5.032122e+01",
    "thetaG11": "4.000000e+02",
    "truss8": "-1.331146e+02",
}


def run(device: torch.device) -> None:
    if missing := [name for name in ("csdp", "sdpa") if not shutil.which(name)]:
        print(f"\nThe rows with peers are skipped: `{missing[0]}` is not installed.")
    header = ["Work", "Status", "Method", "Seconds"]
    print_table("A large sparse M-SDP at 1e-4", header, [_large_row(device)])
    if missing:
        return
    with tempfile.TemporaryDirectory() as folder:
        header = ["n, n3, m", "Seconds", "Value", "SDPA's main loop", "Its value", "Ratio"]
        print_table("Coupled M-SDPs", header, _coupled_rows(Path(folder), device))
        header = ["Problem", "Ours", "CSDP", "SDPA", "Our time over the faster peer's"]
        print_table(f"Seconds, capped at {CAP:g}", header, _race_rows(Path(folder), device))


def _race_rows(folder: Path, device: torch.device) -> Iterator[list[object]]:
    threads, shares = torch.get_num_threads(), []
    solvers: list[Callable[[Path], tuple[float, Answer]]] = [
        partial(with_torchstarm, device=device, tol=TOLERANCE, cap=CAP),
        *(
            partial(peer, tol=TOLERANCE, threads=threads, cap=CAP)
            for peer in (with_csdp, with_sdpa)
        ),
    ]
    for name, published in PUBLISHED.items():
        path = folder / f"{name}.dat-s"
        path.write_bytes(gzip.decompress(data_path(f"race/{name}.dat-s.gz").read_bytes()))
        runs = [solver(path) for solver in solvers]
        for _ in range(_ROUNDS - 1):
            pairs = zip(runs, solvers, strict=True)
            runs = [min(run, solver(path)) if run[0] < _REPEATED else run for run, solver in pairs]
        ours, *peers = marks = [Mark(seconds, fault(answer, published)) for seconds, answer in runs]
        fastest = min((peer.seconds for peer in peers if not peer.fault), default=CAP)
        shares.append((CAP if ours.fault else ours.seconds) / fastest)
        yield [name, *marks, f"{shares[-1]:.2f}"]
    yield ["Geometric mean", "", "", "", f"{geometric_mean(shares):.2f}"]


def _coupled_rows(folder: Path, device: torch.device) -> Iterator[list[object]]:
    for n, n3, m in [(32, 32, 100), (64, 8, 100), (16, 64, 200)]:
        problem, path = dense_problems(1, n, n3, m), folder / "coupled.dat-s"
        write_sdpa(next(as_blocks(problem)), path)
        data = [tensor.to(device) for tensor in problem]
        solve = partial(ts.sdp.solve, *data, "dct", tol=TOLERANCE, progress=False)
        peer = partial(sdpa_main_loop, path, TOLERANCE, torch.get_num_threads())
        (ours, result), (theirs, answer) = best_in_turn([partial(timed, solve, device, 2), peer], 2)
        value = f"{float(result.value):.7g}" if result.converged.all() else result.status[0]
        yield [f"{n}, {n3}, {m}", ours, value, theirs, f"{answer.value:.7g}", ratio(theirs, ours)]


def _large_row(device: torch.device, n: int = 2000, n3: int = 8) -> list[object]:
    rng = np.random.default_rng(0)
    tubes = np.repeat(rng.integers(n, size=(2, 5 * n)), n3, 1)
    places = np.vstack([tubes, np.arange(tubes.shape[1]) % n3])
    values, shape = rng.normal(size=places.shape[1]), (n, n, n3)
    C = torch.sparse_coo_tensor(places, values, shape, check_invariants=True)
    data = [tensor.to(device) for tensor in (C, *diagonal_tubes(n, n3))]
    seconds, result = timed(partial(ts.sdp.solve, *data, "dct", tol=1e-4, progress=False), device)
    work = f"n = {n}, n3 = {n3}, ten tubes a row in C, diagonal tubes fixed"
    return [work, result.status[0], result.method, seconds]
