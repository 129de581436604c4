"""A container's CPU quota, from Linux's control groups."""

import contextlib
import functools
from collections.abc import Iterator
from pathlib import Path, PurePosixPath


@functools.cache
def cpu_quota(root: Path = Path("/")) -> float | None:
    """How many cores' worth of time this process may have, if that is limited."""
    quotas = []
    for group in _control_groups(root):
        for files in (("cpu.max",), ("cpu.cfs_quota_us", "cpu.cfs_period_us")):  # versions 2 and 1
            # No limit is written as "max" in version 2, and as -1 in version 1.
            with contextlib.suppress(OSError, ValueError):
                allowed, period = (int(word) for f in files for word in _words(group / f))
                if allowed > 0 and period > 0:
                    quotas.append(allowed / period)
    return min(quotas, default=None)


def _words(file: Path) -> list[str]:
    return file.read_text("ascii").split()


def _control_groups(root: Path) -> Iterator[Path]:
    """The folders of this process's groups and of those above, whose limits bind it too.

    Inside a container the top folder is often its own group, under whatever name.
    """
    top = root / "sys/fs/cgroup"
    yield from (top, top / "cpu")
    with contextlib.suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text("utf-8").splitlines():
            _, controllers, name = line.split(":", 2)
            if not controllers or "cpu" in controllers.split(","):
                own = PurePosixPath(name.lstrip("/"))
                yield from (top / controllers / group for group in (own, *own.parents))
