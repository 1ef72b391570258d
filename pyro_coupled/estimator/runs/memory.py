"""Refusing a run whose result cannot fit in memory."""

import ctypes
import math
import os
import sys
from contextlib import suppress
from pathlib import Path

import torch


def _group_limits(membership: Path, root: Path) -> list[int]:
    """The limits that a container or a batch system sets through Linux's control groups."""
    files, limits = list[Path](), []
    with suppress(OSError, ValueError):
        for line in membership.read_text().splitlines():
            _, controller, group = line.split(":", 2)
            if controller in ("", "memory"):  # versions 2 and 1
                name = "memory.limit_in_bytes" if controller else "memory.max"
                own = Path(group.lstrip("/"))
                files += [root / controller / folder / name for folder in (own, *own.parents)]
    for file in files:
        with suppress(OSError, ValueError):  # not visible from here, or no limit
            limits.append(int(file.read_text()))
    return limits


def _system_limits() -> list[int]:
    """The machine's memory, and what `ulimit -v` and `ulimit -d` allow."""
    if sys.platform == "win32":
        kibibytes = ctypes.c_ulonglong()
        is_known = ctypes.windll.kernel32.GetPhysicallyInstalledSystemMemory(
            ctypes.byref(kibibytes)
        )
        return [1024 * kibibytes.value] if is_known else []
    import resource

    allowed = (resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
    limits = [limit for limit in allowed if limit != resource.RLIM_INFINITY]
    if "SC_PHYS_PAGES" in os.sysconf_names:
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    return limits


def available_bytes(
    membership: Path = Path("/proc/self/cgroup"), groups: Path = Path("/sys/fs/cgroup")
) -> float:
    return min([math.inf, *_group_limits(membership, groups), *_system_limits()])


def _device_bytes(device: torch.device) -> float | None:
    """Of an accelerator's own memory, if it says."""
    properties = getattr(getattr(torch, device.type, None), "get_device_properties", None)
    return getattr(properties(device), "total_memory", None) if properties else None


def check_fits(num_pairs: int, quantities: int, draws_per_pair: int, device: torch.device) -> None:
    # Twice over, since the blocks are joined into one tensor.
    needed = 2 * 8 * num_pairs * (quantities * (1 + draws_per_pair) + 2)
    own = _device_bytes(device)
    holder, available = (device, own) if own else ("this process", available_bytes())
    if needed > available:
        remedy = "turn keep_draws off, " if draws_per_pair else ""
        raise MemoryError(
            f"{num_pairs:,} pairs with {quantities:,} quantities each need {needed / 2**30:,.1f} "
            f"GiB, and {holder} has {available / 2**30:,.1f} GiB. Ask for fewer pairs or "
            f"a coarser precision, {remedy}or estimate fewer quantities with sites=[...]."
        )
