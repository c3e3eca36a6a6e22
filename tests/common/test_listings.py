"""Listings of remote file systems, which never take an error for an empty folder."""

import pytest
from failing_filesystem import FailingDisk

from cohabit.common import remote

NAMES = ["a/1.csv", "a/b/2.csv", "a/b/c/3.txt", "ab/4.csv", "d[1]/5.csv", "top.csv"]
GLOBS = {
    "*.csv": ["top.csv"],
    "a*": ["a", "ab"],
    "*/*.csv": ["a/1.csv", "ab/4.csv", "d[1]/5.csv"],
    "a*/b/?.csv": ["a/b/2.csv"],
    "**/*.csv": [name for name in NAMES if name.endswith("csv")],
    "a/**": ["a/1.csv", "a/b", "a/b/2.csv", "a/b/c", "a/b/c/3.txt"],
    "*/**/c/*": ["a/b/c/3.txt"],
    "a/b": ["a/b"],
    "absent/*.csv": [],
    "top.csv/*": [],
}


@pytest.fixture
def disk(tmp_path, monkeypatch):
    monkeypatch.setattr(remote, "FIRST_PAUSE_SECONDS", 0)
    disk = FailingDisk(tmp_path)
    for name in NAMES:
        (disk.files / name).parent.mkdir(parents=True, exist_ok=True)
        (disk.files / name).write_text(name)
    return disk


def relative(found, root):
    return sorted(path.removeprefix(f"{root}/") for path in found)


def check_listings(url):
    system, root = remote.file_system(url)
    found = remote.files_below(system, root)
    assert {name: found[f"{root}/{name}"]["size"] for name in relative(found, root)} == {
        name: len(name) for name in NAMES
    }
    assert relative(remote.entries_of(system, f"{root}/a"), root) == ["a/1.csv", "a/b"]
    for listing in (remote.files_below, remote.entries_of, remote.info_of):
        assert listing(system, f"{root}/absent") is None
    for pattern, expected in GLOBS.items():
        assert relative(remote.matches_of(system, f"{root}/{pattern}"), root) == expected, pattern


def test_listings_of_a_tree_of_folders(disk):
    check_listings(disk.url)
    (disk.files / "empty").mkdir()
    system, root = remote.file_system(disk.url)
    assert remote.files_below(system, f"{root}/empty") == {}


@pytest.mark.slow
@pytest.mark.xdist_group("s3")
def test_listings_of_an_object_store(s3):
    system, root = remote.file_system(s3.url)
    for name in NAMES:
        system.pipe_file(f"{root}/{name}", name.encode())
    check_listings(s3.url)
    for pattern in ("*/*.csv", "a*/b/?.csv", "**/*.csv"):
        s3.proxy.requests.clear()
        remote.matches_of(system, f"{root}/{pattern}")
        for number in range(len(s3.proxy.requests)):
            s3.proxy.spoil([None] * number + [403])
            with pytest.raises(PermissionError):
                remote.matches_of(system, f"{root}/{pattern}")


@pytest.mark.parametrize("pattern", [None, "*/*.csv", "**/*.csv"])
@pytest.mark.parametrize("fault", ["once", "broken", "denied", "missing", "stuck", "down"])
def test_a_listing_is_whole_or_raises(disk, pattern, fault):
    system, root = remote.file_system(disk.url)

    def listed():
        if pattern:
            return remote.matches_of(system, f"{root}/{pattern}")
        return remote.files_below(system, root)

    whole = listed()
    for call in disk.each_call(fault):
        if fault == "once":
            assert listed() == whole
        elif fault == "missing" and call.path == ".":
            assert not listed()
        else:
            with pytest.raises(OSError, match=r"Errno|cannot be listed"):
                listed()
