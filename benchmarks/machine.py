"""The hardware and versions that a measurement belongs to."""

import os
import platform
import resource
import sys
from importlib import metadata
from pathlib import Path

import torch

from .tables import print_table

PACKAGES = ("pyro_coupled", "torch", "pyro-ppl", "numpy", "llvmlite", "stanli", "numpyro", "jax")
CAN_PIN = hasattr(os, "sched_setaffinity")


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if CAN_PIN else os.cpu_count() or 1


def peak_megabytes() -> float:
    status = Path("/proc/self/status")
    # On Linux, `getrusage` would include the peak of the parent process.
    for line in status.read_text().splitlines() if status.exists() else ():
        if line.startswith("VmHWM"):
            return int(line.split()[1]) * 1024 / 1e6
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    for line in info.read_text().splitlines() if info.exists() else ():
        if line.startswith("model name"):
            return line.partition(":")[2].strip()
    return platform.processor() or platform.machine()


def _version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "not installed"


def print_machine(device: str) -> None:
    if torch.device(device).type == "cuda":
        device += f" ({torch.cuda.get_device_name(device)})"
    rows = [
        ("Processor", f"{_processor()}, {torch.backends.cpu.get_cpu_capability()}"),
        ("Cores", f"{core_count()}; timed jobs {'are' if CAN_PIN else 'cannot be'} pinned to one"),
        ("Device", device),
        ("System", f"{platform.system()} {platform.machine()}"),
        ("Python", platform.python_version()),
        *((package, _version(package)) for package in PACKAGES),
    ]
    print_table("## Machine", ("Part", "Used"), rows)
