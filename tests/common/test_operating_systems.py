"""What differs between Linux, macOS and containers."""

import errno
import fcntl
import os
from pathlib import Path

import pytest

import cohabit
from cohabit.common.system import cgroups, durable
from cohabit.engine.threads import thread_count
from cohabit.query.duck.databases import machine_memory

F_FULLFSYNC = 51


@pytest.fixture
def syncs(monkeypatch):
    calls = []
    monkeypatch.setattr(os, "fsync", lambda fd: calls.append(("fsync", fd)))
    return calls


def imitate_macos(monkeypatch, syncs, failure=None):
    def control(fd, command):
        syncs.append((command, fd))
        if failure:
            raise OSError(failure, os.strerror(failure))

    monkeypatch.setattr(fcntl, "F_FULLFSYNC", F_FULLFSYNC, raising=False)
    monkeypatch.setattr(fcntl, "fcntl", control)


def test_linux_syncs_with_fsync(monkeypatch, syncs):
    monkeypatch.delattr(fcntl, "F_FULLFSYNC", raising=False)
    durable.sync_file(7)
    assert syncs == [("fsync", 7)]


def test_macos_flushes_the_drives_cache(monkeypatch, syncs):
    imitate_macos(monkeypatch, syncs)
    durable.sync_file(7)
    assert syncs == [(F_FULLFSYNC, 7)]


def test_macos_falls_back_to_fsync_on_a_file_system_without_a_full_sync(monkeypatch, syncs):
    imitate_macos(monkeypatch, syncs, errno.ENOTSUP)
    durable.sync_file(7)
    assert syncs == [(F_FULLFSYNC, 7), ("fsync", 7)]


def test_a_failed_full_sync_is_not_hidden_by_an_fsync(monkeypatch, syncs):
    imitate_macos(monkeypatch, syncs, errno.EIO)
    with pytest.raises(OSError, match="Input/output error"):
        durable.sync_file(7)
    assert syncs == [(F_FULLFSYNC, 7)]


def test_only_sync_file_calls_fsync():
    sources = Path(cohabit.__file__).parent.rglob("*.py")
    calls = {path.name: path.read_text().count("os.fsync") for path in sources}
    assert {name: count for name, count in calls.items() if count} == {"durable.py": 1}


@pytest.fixture
def container(tmp_path, monkeypatch, write):
    """Lays out what Linux shows a process in a cgroup, on a machine of 64 cores."""

    def forget():
        for function in (cgroups.cpu_limit, cgroups.memory_limit, machine_memory):
            function.cache_clear()

    def enter(membership, mounts, files):
        tree = f"{tmp_path}/control\\040groups"
        lines = [
            f"33 32 0:30 {root} {tree}/{directory} rw,relatime shared:9 - {kind}\n"
            for root, directory, kind in [("/", "..", "ext4 /dev/sda1 rw"), *mounts]
        ]
        write("proc/cgroup", membership)
        write("proc/mountinfo", "".join(lines))
        for name, content in files.items():
            write(f"control groups/{name}", f"{content}\n")

    monkeypatch.setattr(cgroups, "_PROCESS", tmp_path / "proc")
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(64)), raising=False)
    monkeypatch.delenv("COHABIT_THREADS", raising=False)
    forget()
    yield enter
    forget()


V2 = [("/", "", "cgroup2 cgroup2 rw")]


def v1(root="/"):
    return [
        (root, "cpuset", "cgroup cgroup rw,cpuset"),
        (root, "cpu", "cgroup cgroup rw,cpu,cpuacct"),
        (root, "memory", "cgroup cgroup rw,memory"),
        ("/", "unified", "cgroup2 cgroup2 rw"),
    ]


@pytest.mark.parametrize(
    ("quota", "threads"),
    [
        ("200000 100000", 2),
        ("250000 100000", 3),
        ("10000 100000", 1),
        ("200000 50000", 4),
        ("12800000 100000", 64),
        ("max 100000", 64),
        ("", 64),
        ("100000 0", 64),
    ],
)
def test_threads_keep_to_a_quota_of_version_2(container, quota, threads):
    container("0::/\n", V2, {"cpu.max": quota})
    assert thread_count() == threads


@pytest.mark.parametrize(("quota", "threads"), [(300000, 3), (-1, 64)])
@pytest.mark.parametrize(("root", "group"), [("/", "cpu/docker/a:b"), ("/docker/a:b", "cpu")])
def test_threads_keep_to_a_quota_of_version_1(container, root, group, quota, threads):
    files = {f"{group}/cpu.cfs_quota_us": quota, f"{group}/cpu.cfs_period_us": 100000}
    container("4:cpu,cpuacct:/docker/a:b\n3:cpuset:/other\n0::/\n", v1(root), files)
    assert thread_count() == threads


def test_the_tightest_quota_above_the_process_counts(container):
    quotas = {"job": 400000, "job/step": 800000, "job/step/task": "max", "other": 100000}
    files = {f"{group}/cpu.max": f"{quota} 100000" for group, quota in quotas.items()}
    container("0::/job/step/task\n", V2, files)
    assert thread_count() == 4


def test_the_quota_of_a_tree_that_the_process_is_outside_does_not_count(container):
    container("0::/../other\n", V2, {"cpu.max": "100000 100000"})
    assert thread_count() == 64


def test_the_setting_overrides_a_quota(container, monkeypatch):
    container("0::/\n", V2, {"cpu.max": "100000 100000"})
    monkeypatch.setenv("COHABIT_THREADS", "5")
    assert thread_count() == 5


def test_a_system_without_cgroups_has_no_limits(container):
    assert (thread_count(), cgroups.memory_limit()) == (64, None)


@pytest.mark.parametrize(
    ("mounts", "files"),
    [
        (V2, {"job/memory.max": 500_000_000, "job/step/memory.max": "max"}),
        (V2, {"job/step/memory.max": 900_000_000, "job/step/memory.high": 500_000_000}),
        (v1(), {"memory/job/memory.limit_in_bytes": 500_000_000}),
    ],
)
def test_duckdb_keeps_to_the_memory_of_a_cgroup(container, mounts, files):
    container("4:memory:/job/step\n0::/job/step\n", mounts, files)
    assert machine_memory() == 400_000_000


def test_version_1_without_a_memory_limit(container):
    container("4:memory:/\n", v1(), {"memory/memory.limit_in_bytes": 9223372036854771712})
    assert cgroups.memory_limit() is None
