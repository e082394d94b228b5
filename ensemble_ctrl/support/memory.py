"""How much memory a request may take."""

import time
from contextlib import suppress
from functools import lru_cache
from pathlib import Path

CONTROL_GROUPS = Path("/sys/fs/cgroup")
OWN_PROCESS = Path("/proc/self")


def memory_limit() -> int:
    """Half of what the machine, its control groups and the process's limits leave, in bytes."""
    return min(_installed(int(time.monotonic())), *_left_by_rlimits()) // 2


@lru_cache(maxsize=1)
def _installed(_second: int) -> int:
    """Asked anew each second, since a container's limit can change."""
    import psutil  # here, to keep the package's own import quick

    total = psutil.virtual_memory().total
    return min([total, *control_group_limits(OWN_PROCESS / "cgroup", CONTROL_GROUPS)])


def control_group_limits(membership: Path, root: Path) -> list[int]:
    """The limits of a process's groups and of all above them, in versions 1 and 2."""
    lines, limits = ["0::/", "0:memory:/"], []
    with suppress(OSError):
        lines += membership.read_text().splitlines()
    for line in lines:
        _, controllers, name = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        top, file = (
            (root / "memory", "memory.limit_in_bytes") if controllers else (root, "memory.max")
        )
        group = Path(name.lstrip("/"))
        for folder in (group, *group.parents):
            with suppress(OSError, ValueError):  # no such file, or "max"
                limits.append(int((top / folder / file).read_text()))
    return limits


def _left_by_rlimits() -> list[int]:
    try:
        import resource
    except ImportError:  # Windows
        return [2**63]
    left = [2**63]
    # Each limit, with the field of statm that counts the pages in use against it.
    for kind, field in ((resource.RLIMIT_AS, 0), (resource.RLIMIT_DATA, 5)):
        limit, used = resource.getrlimit(kind)[0], 0
        if limit != resource.RLIM_INFINITY:
            with suppress(OSError):
                used = int((OWN_PROCESS / "statm").read_text().split()[field])
            left.append(max(limit - used * resource.getpagesize(), 0))
    return left
