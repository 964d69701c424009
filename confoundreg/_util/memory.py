"""Refusing a job that cannot fit in memory."""

import sys
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

import psutil

from confoundreg.exceptions import TooLargeError

_MIB = 2**20
_TOO_SMALL_TO_CHECK = 4 * _MIB  # asking the system takes about a millisecond
# Address space that a fit takes besides its arrays, which only a ulimit counts.
_FOR_THREADS = 128 * _MIB  # their stacks, and the buffers of BLAS
_FOR_NUMBA = 192 * _MIB  # it is loaded by the first fit
_PROCESS = Path("/proc/self")


@dataclass(frozen=True)
class _CgroupFiles:
    """Where one version of Linux's control groups keeps its accounts of memory."""

    limit: str
    usage: str
    reclaimable: tuple[str, ...]  # entries of memory.stat that the kernel frees on demand


_VERSION_1 = _CgroupFiles(
    "memory.limit_in_bytes", "memory.usage_in_bytes", ("total_active_file", "total_inactive_file")
)
_VERSION_2 = _CgroupFiles(
    "memory.max", "memory.current", ("active_file", "inactive_file", "slab_reclaimable")
)


def _room_in_machine() -> list[int]:
    memory = psutil.virtual_memory()
    # macOS compresses and swaps on demand, so what it calls available is no limit.
    return [memory.total if psutil.MACOS else memory.available]


def _room_under_ulimits() -> list[int]:
    """Return what ``ulimit -v`` and ``ulimit -d`` leave, on the systems that enforce them."""
    if not hasattr(psutil, "RLIMIT_AS"):
        return []
    process = psutil.Process()
    used = process.memory_info()
    still_to_load = 0 if "numba" in sys.modules else _FOR_NUMBA
    usages = {psutil.RLIMIT_AS: used.vms + still_to_load, psutil.RLIMIT_DATA: used.data}
    rooms = []
    for resource, usage in usages.items():
        limit = process.rlimit(resource)[0]
        if limit != psutil.RLIM_INFINITY:
            rooms.append(limit - usage - _FOR_THREADS)
    return rooms


def _cgroup_folders() -> list[tuple[Path, _CgroupFiles]]:
    """Find this process's control group and those that enclose it: the limits of all apply."""
    own_group = {}
    for line in (_PROCESS / "cgroup").read_text().splitlines():
        _, controllers, group = line.split(":", 2)
        if not controllers:
            own_group["cgroup2"] = PurePosixPath(group)
        elif "memory" in controllers.split(","):
            own_group["cgroup"] = PurePosixPath(group)

    folders = []
    for line in (_PROCESS / "mountinfo").read_text(errors="replace").splitlines():
        mount, _, filesystem = line.partition(" - ")
        kind = filesystem.partition(" ")[0]
        if kind not in own_group:
            continue
        top_group, mount_point = mount.split()[3:5]
        # A container sees only its own part of the tree, with its own group at the top.
        inner = PurePosixPath()
        if own_group[kind].is_relative_to(top_group):
            inner = own_group[kind].relative_to(top_group)
        files = _VERSION_2 if kind == "cgroup2" else _VERSION_1
        folders += [(Path(mount_point, group), files) for group in (inner, *inner.parents)]
    return folders


def _cgroup_usage(folder: Path, files: _CgroupFiles) -> int:
    """Return the memory that a group could not give back, or 0 if it keeps no accounts."""
    try:
        usage = int((folder / files.usage).read_text())
        entries = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
    except OSError:
        return 0
    return max(0, usage - sum(int(entries.get(name, 0)) for name in files.reclaimable))


def _room_in_cgroups() -> list[int]:
    """Return what a container, or a job scheduler such as Slurm, leaves."""
    rooms = []
    for folder, files in _cgroup_folders():
        # A group without a limit has no such file, or has "max" in it.
        with suppress(OSError, ValueError):
            rooms.append(int((folder / files.limit).read_text()) - _cgroup_usage(folder, files))
    return rooms


def available_bytes() -> float:
    """Return the room under the tightest limit, or infinity if the system reports none."""
    rooms = [float("inf")]
    for find_room in (_room_in_machine, _room_under_ulimits, _room_in_cgroups):
        with suppress(OSError, ValueError, psutil.Error):
            rooms += find_room()
    return max(0, min(rooms))


def _format_size(size: float) -> str:
    return f"{size / _MIB:,.0f} MiB" if size < 256 * _MIB else f"{size / 2**30:,.1f} GiB"


def require_memory(numbers: float, job: str, alternative: str) -> None:
    """Raise `TooLargeError` unless this many float64 values fit."""
    needed = 8 * numbers
    if needed <= _TOO_SMALL_TO_CHECK:
        return
    available = available_bytes()
    if needed > available:
        raise TooLargeError(
            f"{job} needs about {_format_size(needed)} of memory, and "
            f"{_format_size(available)} is available. {alternative}"
        )
