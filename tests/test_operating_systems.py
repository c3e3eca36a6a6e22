"""What differs between Linux, macOS and containers."""

import errno
import fcntl
import os
from pathlib import Path

import pytest

import cohabit
from cohabit.common import durable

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
