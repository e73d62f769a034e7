"""Run the benchmarks: `python -m benchmarks [NAME ...] [--device cuda]`. Use an idle machine."""

import argparse
import importlib
import platform

import torch

from benchmarks.harness import MissingDataError

NAMES = (
    *("completion", "admm", "linalg", "sdp", "sdplib", "layers", "learning"),
    *("symmetry", "accuracy", "kernels", "scaling"),
)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(NAMES)}")
    parser.add_argument("--device", default="cpu", help="where torchstarm runs; peers use the CPU")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(NAMES):
        parser.error(f"no benchmark is named {unknown.pop()}; choose from {', '.join(NAMES)}")
    try:
        device = torch.zeros(1, device=arguments.device).device
    except (RuntimeError, AssertionError) as error:
        parser.error(f"cannot use --device {arguments.device}: {str(error).splitlines()[0]}")

    hardware = torch.cuda.get_device_name(device) if device.type == "cuda" else platform.machine()
    print(f"torch {torch.__version__} on {device} ({hardware}), {torch.get_num_threads()} threads")
    for name in arguments.names or NAMES:
        try:
            importlib.import_module(f"benchmarks.{name}").run(device)
        except MissingDataError as error:
            print(f"\nThe rest of `{name}` is skipped: {error}.")


if __name__ == "__main__":
    main()
