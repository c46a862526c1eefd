"""How much memory this process can still take, and giving back what it has freed."""

import ctypes
import math
import os
import resource
from contextlib import suppress
from pathlib import Path

MIB = 2**20
_GROUP = Path("/sys/fs/cgroup")


def available_bytes() -> float:
    """The least of the machine's free memory and of what a container's limit or `ulimit -v` leaves."""
    limits = [math.inf]
    with suppress(OSError, ValueError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(OSError, KeyError):
        limits.append(_figures(Path("/proc/meminfo"))["MemAvailable"] * 1024)
    for kind, usage in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
        if (cap := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            with suppress(OSError, KeyError):
                cap -= _figures(Path("/proc/self/status"))[usage] * 1024
            limits.append(cap)
    with suppress(OSError, KeyError, ValueError):  # A group without a limit says "max".
        limits.append(int((_GROUP / "memory.max").read_text()) - _figures(_GROUP / "memory.stat")["anon"])
    return max(min(limits), 0)


def return_freed_memory() -> None:
    """glibc keeps freed blocks of a moderate size, and they would add to the peak of the host's next large one."""
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)


def _figures(path: Path) -> dict[str, int]:
    rows = (line.split() for line in path.read_text().splitlines())
    return {row[0].rstrip(":"): int(row[1]) for row in rows if len(row) > 1 and row[1].isdigit()}
