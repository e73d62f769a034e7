"""The devices that are present, and the versions that a bug report needs."""

import importlib.metadata
import platform

import torch

from torchstarm import __version__

_PACKAGES = ("numpy", "scipy", "numba", "cvxpy", "scs", "cvxpylayers")


def accelerators() -> list[torch.device]:
    kind = torch.accelerator.current_accelerator(check_available=True)
    count = 0 if kind is None else torch.accelerator.device_count()
    return [torch.device(f"{kind}:{index}") for index in range(count)]


def describe(devices: list[torch.device]) -> dict[str, str]:
    return {
        "torchstarm": __version__,
        "torch": str(torch.__version__),
        "python": f"{platform.python_version()} on {platform.platform()}",
        "packages": ", ".join(f"{name} {_version(name)}" for name in _PACKAGES),
        **{str(device): _hardware(device) for device in devices},
    }


def _version(package: str) -> str:
    try:
        return importlib.metadata.version(package)
    except importlib.metadata.PackageNotFoundError:
        return "absent"


def _hardware(device: torch.device) -> str:
    if device.type == "cpu":
        blas = "MKL" if torch.backends.mkl.is_available() else "no MKL"
        vectors = torch.backends.cpu.get_cpu_capability()
        return f"{platform.machine()}, {vectors}, {blas}, threads: {torch.get_num_threads()}"
    try:
        name = torch.get_device_module(device).get_device_name(device)
    except Exception:  # a backend may have no names, and a broken device must still be reported
        name = "unnamed"
    if device.type != "cuda":
        return name
    runtime = f"ROCm {torch.version.hip}" if torch.version.hip else f"CUDA {torch.version.cuda}"
    return f"{name}, {runtime}, float32 products: {torch.backends.cuda.matmul.fp32_precision}"
