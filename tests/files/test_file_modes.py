"""A file that is written again is open to the same people as before."""

import os
import stat
import struct
import sys

import pyarrow as pa
import pytest
import shapely
from helpers import replicas

import cohabit
from cohabit.common.system.durable import replacing

ACL = "system.posix_acl_access"
OTHER_ID = 54321
as_root = pytest.mark.skipif(os.geteuid() != 0, reason="only root may give a file away")


@pytest.fixture(autouse=True)
def usual_umask():
    before = os.umask(0o022)
    yield
    os.umask(before)


@pytest.fixture
def old(write):
    def existing(mode, name="out"):
        path = write(name, "old")
        path.chmod(mode)
        return path

    return existing


def mode_of(file):
    return stat.S_IMODE(os.stat(file).st_mode)  # noqa: PTH116 - it may be a descriptor


def rewrite(path):
    with replacing(path, sync=False) as file:
        file.write(b"new")
    assert path.read_bytes() == b"new"


def refuse(*arguments):
    raise PermissionError


@pytest.fixture(scope="module")
def filled(tmp_path_factory):
    directory = tmp_path_factory.mktemp("modes")
    store = cohabit.open(directory / "store").init(nodes=3)
    store.load("t", pa.table({"k": [1, 2]}), key="k")
    store.load(
        "places", pa.table({"geometry": [shapely.Point(1, 2).wkt]}), spatial=True, crs="EPSG:4326"
    )
    (directory / "a.txt").write_text("new")
    store.put(directory / "a.txt", prefix="docs")
    return store


def plan(store, path):
    files = pa.table({"id": ["a", "b"], "day": [1, 2]})
    store.plan(files, id="id", subspaces=["day"]).write(path)


OUTPUTS = {
    "got.txt": lambda store, path: store.get("docs/a.txt", path),
    "a.txt": lambda store, path: store.get("docs", path.parent),
    "report.html": lambda store, path: store.report(path),
    "plan.csv": plan,
    **dict.fromkeys(
        ["out.csv", "out.jsonl", "out.parquet"], lambda store, path: store.sql("FROM t").write(path)
    ),
    **dict.fromkeys(
        ["out.geojson", "out.gpkg"], lambda store, path: store.extract("places").write(path)
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", OUTPUTS)
def test_every_output_keeps_a_private_file_private(filled, old, name):
    OUTPUTS[name](filled, path := old(0o600, name))
    assert mode_of(path) == 0o600 and path.read_bytes() != b"old"


def test_a_link_keeps_the_mode_of_its_file(filled, old, tmp_path):
    (link := tmp_path / "link").symlink_to(path := old(0o600))
    filled.get("docs/a.txt", link)
    assert link.is_symlink() and (mode_of(path), path.read_text()) == (0o600, "new")


@pytest.mark.parametrize("mode", [0o600, 0o400, 0o640, 0o666, 0o755], ids=oct)
def test_the_mode_stays_and_the_temporary_file_is_never_more_open(old, monkeypatch, mode):
    path, at_creation, real_open = old(mode), [], os.open

    def watched(*arguments):
        at_creation.append(mode_of(fd := real_open(*arguments)))
        return fd

    monkeypatch.setattr(os, "open", watched)
    rewrite(path)
    assert at_creation == [mode & 0o700] and mode_of(path) == mode


def test_a_new_file_follows_the_umask(tmp_path):
    os.umask(0o027)
    rewrite(tmp_path / "new")
    assert mode_of(tmp_path / "new") == 0o640


def test_new_contents_are_not_setuid(old):
    rewrite(path := old(0o4755))
    assert mode_of(path) == 0o755


def test_a_file_system_that_refuses_modes_is_still_written_to(old, monkeypatch):
    monkeypatch.setattr(os, "fchmod", refuse)
    rewrite(path := old(0o640))
    assert mode_of(path) == 0o600


@as_root
def test_the_owner_and_the_group_stay(old):
    os.chown(path := old(0o640), OTHER_ID, OTHER_ID)
    rewrite(path)
    assert (path.stat().st_uid, path.stat().st_gid, mode_of(path)) == (OTHER_ID, OTHER_ID, 0o640)


@as_root
@pytest.mark.parametrize(("before", "after"), [(0o640, 0o600), (0o664, 0o644), (0o604, 0o600)])
def test_a_group_that_cannot_be_kept_lends_its_rights_to_no_other(old, monkeypatch, before, after):
    os.chown(path := old(before), -1, OTHER_ID)
    monkeypatch.setattr(os, "fchown", refuse)
    rewrite(path)
    assert mode_of(path) == after


def let_one_user_read(path, attribute):
    """As `setfacl -m u:ID:r` does to a file of mode 0600."""
    entries = [(1, 6, -1), (2, 4, OTHER_ID), (4, 0, -1), (16, 4, -1), (32, 0, -1)]
    acl = struct.pack("<I", 2) + b"".join(struct.pack("<HHi", *entry) for entry in entries)
    if sys.platform != "linux":
        pytest.skip("these ACLs are Linux's")
    try:
        os.setxattr(path, attribute, acl)
    except OSError:
        pytest.skip("this file system has no ACLs")
    return acl


def test_an_acl_stays(old):
    """Without it, its mask would become the rights of the file's group."""
    acl = let_one_user_read(path := old(0o600), ACL)
    rewrite(path)
    assert os.getxattr(path, ACL) == acl


def test_the_acl_of_the_directory_is_not_added(old):
    path = old(0o640)
    let_one_user_read(path.parent, "system.posix_acl_default")
    rewrite(path)
    assert ACL not in os.listxattr(path) and mode_of(path) == 0o640


def test_a_repaired_replica_can_be_read_again(tmp_path, write):
    store = cohabit.open(tmp_path / "store").init(nodes=3)
    store.put(write("a.txt", "right"))
    path = next(iter(replicas(store, "a.txt").values()))
    path.chmod(0o600)
    path.write_text("wrong")
    path.chmod(0)
    store.repair()
    assert mode_of(path) & 0o600 == 0o400 and path.read_text() == "right"


@pytest.mark.embedded
def test_a_recovery_keeps_the_mode_of_the_catalog(store):
    catalog = store.init().path / "catalog.sqlite"
    catalog.chmod(0o600)
    store.recover(force=True)
    assert catalog.stat().st_mode & 0o777 == 0o600
