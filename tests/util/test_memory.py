import subprocess
import sys
from types import SimpleNamespace

import psutil
import pytest

from confoundreg._util import memory
from confoundreg.exceptions import TooLargeError

MIB = 2**20


@pytest.fixture
def system(tmp_path, monkeypatch):
    """A machine with 8,000 MiB free, no ulimit, and a /proc/self that the test writes."""
    free = SimpleNamespace(total=9000 * MIB, available=8000 * MIB)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: free)
    monkeypatch.setattr(psutil, "MACOS", False)
    monkeypatch.delattr(psutil, "RLIMIT_AS", raising=False)
    monkeypatch.setattr(memory, "_PROCESS", tmp_path)
    return tmp_path


def join(system, version, group, top="/"):
    own = f"4:cpu,memory:{group}\n3:pids:/other\n0::/\n" if version == 1 else f"0::{group}\n"
    kind = "cgroup cgroup rw,memory" if version == 1 else "cgroup2 cgroup2 rw"
    (system / "cgroup").write_text(own)
    (system / "mountinfo").write_text(
        f"1 0 8:1 / / rw - ext4 /dev/sda1 rw\n2 1 0:3 {top} {system}/fs rw shared:9 - {kind}\n"
    )


def account(folder, version, limit, used, cache=0):
    folder.mkdir(parents=True, exist_ok=True)
    if version == 1:
        limit_file, usage_file, prefix = "memory.limit_in_bytes", "memory.usage_in_bytes", "total_"
        unlimited = 2**63 - 4096
    else:
        limit_file, usage_file, prefix, unlimited = "memory.max", "memory.current", "", "max"
    (folder / limit_file).write_text(f"{unlimited if limit is None else limit * MIB}\n")
    (folder / usage_file).write_text(f"{used * MIB}\n")
    half = cache * MIB // 2
    (folder / "memory.stat").write_text(
        f"{prefix}shmem {MIB}\n{prefix}active_file {half}\n{prefix}inactive_file {half}\n"
    )


def test_a_system_without_cgroups_or_ulimits_such_as_windows(system):
    assert memory.available_bytes() == 8000 * MIB
    with pytest.raises(TooLargeError, match=r"about 8\.0 GiB of memory, and 7\.8 GiB is available"):
        memory.require_memory(2**30, "The job", "Do less.")


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize(
    ("outer", "inner", "room"),
    [
        ((None, 900), (None, 100), 8000),
        ((None, 900), (500, 100), 400),
        ((1000, 900), (500, 100), 100),
        ((1000, 900, 600), (None, 100), 700),
        ((1000, 1010), (None, 100), 0),
    ],
    ids=["unlimited", "own limit", "full parent", "reclaimable cache", "over the limit"],
)
def test_nested_cgroups(system, version, outer, inner, room):
    join(system, version, "/job/step/task")
    account(system / "fs/job", version, *outer)
    account(system / "fs/job/step/task", version, *inner)
    account(system / "fs/another_job", version, 1, 1)
    assert memory.available_bytes() == room * MIB


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize(
    ("group", "top"), [("/", "/"), ("/docker/a", "/docker/a"), ("/", "/docker/a")]
)
def test_a_container_sees_its_own_group_at_the_top(system, version, group, top):
    join(system, version, group, top)
    account(system / "fs", version, 500, 200)
    assert memory.available_bytes() == 300 * MIB


NEARLY_FULL = """
import resource, numpy, psutil, confoundreg as cr
from confoundreg._util.memory import require_memory

values = numpy.random.default_rng(0).normal(size=(1200, 1201))
model = cr.ConfoundedOLS(values[:, 0], values[:, 1:])
# The fit's arrays take under 80 MiB; the libraries that it loads need the rest, and more.
for kind, usage, room in ((resource.RLIMIT_AS, "vms", 360), (resource.RLIMIT_DATA, "data", 160)):
    before = resource.getrlimit(kind)
    used = getattr(psutil.Process().memory_info(), usage)
    resource.setrlimit(kind, (used + room * 2**20, before[1]))
    require_memory(2**20, "A job of 8 MiB", "")
    try:
        model.fit_inference()
    except cr.exceptions.TooLargeError as error:
        print(error)
    resource.setrlimit(kind, before)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces these limits")
def test_a_ulimit_that_is_nearly_used_up():
    output = subprocess.check_output([sys.executable, "-c", NEARLY_FULL], text=True, timeout=120)
    assert output.count("MiB is available") == 2
