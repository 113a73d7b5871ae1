"""The memory limit, on imitations of /proc/self and /sys/fs/cgroup."""

import types

import psutil
import pytest

import fem
from fem import _memory

MB = 10**6
MACHINE = 64_000 * MB
NO_LIMIT = 9223372036854771712


def version_1(limit, usage, cache=0, inherited=NO_LIMIT):
    statistics = f"active_file 1\ntotal_active_file {cache // 4}\ntotal_inactive_file {cache - cache // 4}\n"
    statistics += f"hierarchical_memory_limit {min(limit, inherited)}"
    return {"memory.limit_in_bytes": limit, "memory.usage_in_bytes": usage, "memory.stat": statistics}


def version_2(limit, usage, cache=0):
    statistics = f"file {usage}\nactive_file {cache // 4}\ninactive_file {cache - cache // 4}"
    return {"memory.max": limit, "memory.current": usage, "memory.stat": statistics}


@pytest.fixture
def machine(tmp_path, monkeypatch):
    monkeypatch.setattr(psutil, "virtual_memory", lambda: types.SimpleNamespace(available=MACHINE))
    monkeypatch.setattr(_memory, "_PROCESS", tmp_path)

    def build(membership, mounts, groups):
        tree = tmp_path / "control groups"
        escaped = str(tree).replace(" ", r"\040")
        lines = ["22 1 8:1 / / rw,relatime shared:1 - ext4 /dev/sda1 rw"]
        lines += [f"30 22 0:26 {top} {escaped}/{folder} rw shared:9 - {source}" for top, folder, source in mounts]
        (tmp_path / "mountinfo").write_text("\n".join(lines) + "\n")
        (tmp_path / "cgroup").write_text(membership + "\n")
        for group, files in groups.items():
            (tree / group).mkdir(parents=True, exist_ok=True)
            for name, content in files.items():
                (tree / group / name).write_text(f"{content}\n")

    return build


UNIFIED = [("/", "v2", "cgroup2 cgroup2 rw,nsdelegate")]
HYBRID = [("/", "cpu", "cgroup cgroup rw,cpu,cpuacct"), ("/", "v1", "cgroup cgroup rw,memory"), *UNIFIED]
LAYOUTS = {
    "container, version 2": ("0::/", UNIFIED, {"v2": version_2(900 * MB, 200 * MB)}, 700 * MB),
    "container, version 1": (
        "4:memory:/docker/abc",
        [("/docker/abc", "v1", "cgroup cgroup ro,memory")],
        {"v1": version_1(900 * MB, 200 * MB)},
        700 * MB,
    ),
    "limit on a pod that the container cannot see": (
        "4:memory:/pod/abc",
        [("/pod/abc", "v1", "cgroup cgroup ro,memory")],
        {"v1": version_1(NO_LIMIT, 200 * MB, inherited=500 * MB)},
        300 * MB,
    ),
    "Slurm, version 2": (
        "0::/slurmstepd.scope/job_7/step_0/user/task_0",
        UNIFIED,
        {
            "v2/slurmstepd.scope/job_6": version_2(10 * MB, 9 * MB),
            "v2/slurmstepd.scope/job_7": version_2(4000 * MB, 3000 * MB),
            "v2/slurmstepd.scope/job_7/step_0/user": version_2(2000 * MB, 100 * MB),
            "v2/slurmstepd.scope/job_7/step_0/user/task_0": version_2("max", 100 * MB),
        },
        1000 * MB,
    ),
    "Slurm, version 1": (
        "5:cpu,cpuacct:/other\n4:memory:/slurm/job_7/step_0\n1:name=systemd:/a:b\n0::/",
        HYBRID,
        {
            "v1": version_1(NO_LIMIT, 9000 * MB),
            "v1/other": version_1(10 * MB, 9 * MB),
            "v1/slurm/job_7": version_1(4000 * MB, 3500 * MB, cache=1000 * MB),
            "v1/slurm/job_7/step_0": version_1(NO_LIMIT, 100 * MB, inherited=4000 * MB),
        },
        1500 * MB,
    ),
    "full of cached files": ("0::/job", UNIFIED, {"v2/job": version_2(900 * MB, 900 * MB, cache=800 * MB)}, 800 * MB),
    "over the limit": ("0::/job", UNIFIED, {"v2/job": version_2(900 * MB, 901 * MB)}, 0),
    "limit above the machine": ("0::/job", UNIFIED, {"v2/job": version_2(2 * MACHINE, MB)}, MACHINE),
    "no limit": ("4:memory:/\n0::/", HYBRID, {"v1": version_1(NO_LIMIT, MB)}, MACHINE),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_tightest_group_decides(machine, layout):
    *description, expected = LAYOUTS[layout]
    machine(*description)
    assert _memory.available_memory() == expected


def test_without_control_groups(machine):
    assert _memory.available_memory() == MACHINE


def test_a_mesh_beyond_the_limit_of_a_job_is_refused(machine):
    machine("0::/job/task", UNIFIED, {"v2/job": version_2(200 * MB, 100 * MB), "v2/job/task": version_2("max", MB)})
    with pytest.raises(fem.InputError, match=r"0\.1 GB are available"):
        fem.unit_square(2000)


@pytest.mark.skipif(not hasattr(psutil.Process, "rlimit"), reason="the limits are not enforced here")
@pytest.mark.parametrize(("resource", "used"), [("RLIMIT_AS", "vms"), ("RLIMIT_DATA", "data")])
def test_the_limits_of_the_process_count(monkeypatch, resource, used):
    limit, unlimited = getattr(psutil.Process().memory_info(), used) + 500 * MB, psutil.RLIM_INFINITY
    limits = {getattr(psutil, resource): limit}
    monkeypatch.setattr(psutil.Process, "rlimit", lambda _, name: (limits.get(name, unlimited), unlimited))
    with pytest.raises(fem.InputError, match=r"needs about 1\.0 GB"):
        _memory.require_memory(1000 * MB, "It", "")
