"""Run the benchmarks: `python -m benchmarks [NAME ...] [--device cuda]`. Use an idle machine."""

import argparse
import importlib
import os
import platform

import torch

from benchmarks import limit, release
from benchmarks.harness import MissingDataError
from torchstarm.kernels.compiled.library import library_for

NAMES = (
    *("completion", "admm", "accuracy", "published", "tables", "intervals", "impute_cost"),
    *("sdp", "sdplib", "race", "layers", "bridges", "warm_starts", "learning", "unrolled"),
    *("symmetry", "reduction", "tcam", "linalg", "kernels", "scaling"),
)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    known = f"{', '.join(NAMES)}, or release, which runs only when named"
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {known}")
    parser.add_argument("--device", default="cpu", help="where torchstarm runs; peers use the CPU")
    parser.add_argument("--rows", nargs="+", choices=release.ROWS, help="only these, of release")
    arguments = parser.parse_args()
    if arguments.rows and arguments.names != ["release"]:
        parser.error("--rows is for the benchmark release alone")
    if unknown := set(arguments.names) - {*NAMES, "release"}:
        parser.error(f"no benchmark is named {unknown.pop()}; choose from {known}")
    try:
        device = torch.zeros(1, device=arguments.device).device
    except (RuntimeError, AssertionError) as error:
        parser.error(f"cannot use --device {arguments.device}: {str(error).splitlines()[0]}")

    hardware = torch.cuda.get_device_name(device) if device.type == "cuda" else platform.machine()
    print(f"torch {torch.__version__} on {device} ({hardware}), {torch.get_num_threads()} threads")
    # Left to itself, the route would change in the middle of a table. New processes inherit this.
    os.environ.setdefault("TORCHSTARM_COMPILED", "1")
    is_warm = all(library_for(torch.zeros(1), is_complex, 0) for is_complex in (False, True))
    print("The compiled CPU kernels are", "warm before any timing." if is_warm else "not in use.")
    options = {"rows": arguments.rows} if arguments.rows else {}
    for name in arguments.names or NAMES:
        try:
            importlib.import_module(f"benchmarks.{name}").run(device, **options)
        except MissingDataError as error:
            print(f"\nThe rest of `{name}` is skipped: {error}.")
    for dtype, rate in limit.RATES.items():
        print(f"\nThe limit in {dtype} was {rate / 1e9:.0f} GFLOP/s.")


if __name__ == "__main__":
    main()
