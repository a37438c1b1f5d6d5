"""The cores and memory that this process may use, which a container or a batch job can limit."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

import psutil

_MEMBERSHIP, _MOUNTS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def usable_cores() -> int:
    allowed = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else ()
    cores = len(allowed) or os.cpu_count() or 1
    for folder in set(_groups("cpu")):
        quota = _numbers(folder, "cpu.max")
        quota = quota or _numbers(folder, "cpu.cfs_quota_us", "cpu.cfs_period_us")
        if len(quota) == 2 and min(quota) > 0:
            cores = min(cores, math.ceil(quota[0] / quota[1]))
    return cores


def available_memory() -> int:
    """In bytes."""
    limits = [psutil.virtual_memory().available]
    for folder in set(_groups("memory")):
        limits += _numbers(folder, "memory.max") + _numbers(folder, "memory.limit_in_bytes")
    return min(limit for limit in limits if limit >= 0)


def _groups(controller: str) -> Iterator[Path]:
    """The folders of this process's control group and of those above it, in both versions."""
    lines = ["0::/", f"0:{controller}:/"]
    with suppress(OSError):
        lines += _MEMBERSHIP.read_text(errors="replace").splitlines()
    for line in lines:
        controllers, _, path = line.partition(":")[2].partition(":")
        if not controllers or controller in controllers.split(","):
            group = PurePosixPath(path.lstrip("/"))
            for mount in {controllers, controllers and controller}:
                yield from (_MOUNTS / mount / part for part in (group, *group.parents))


def _numbers(folder: Path, *names: str) -> list[int]:
    """The numbers in some files, or none if one is missing or says "max"."""
    try:
        return [int(word) for name in names for word in (folder / name).read_text().split()]
    except (OSError, ValueError):
        return []
