"""Loads and backups against a real S3 server, and a web server, through a proxy that fails."""

import gzip
import io
import os
import threading
import traceback
from collections import Counter
from contextlib import closing
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import pyarrow as pa
import pytest
from helpers import flip, replicas, rows
from ray_cluster import wait_until
from s3_server import KEY, Proxy

import cohabit
from cohabit import CohabitError, InputError, StoreError, UsageError

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("s3")]

LARGE = ("k,n\n" + "".join(f"{n % 7},{n}\n" for n in range(200_000))).encode()


@pytest.fixture
def local(tmp_path, monkeypatch):
    monkeypatch.setattr("cohabit.common.remote.FIRST_PAUSE_SECONDS", 0.01)
    # Otherwise botocore's own retries would hide most faults.
    monkeypatch.setenv("AWS_MAX_ATTEMPTS", "1")
    monkeypatch.setattr("s3fs.S3FileSystem.retries", 1)
    return cohabit.open(tmp_path / "store")


def totals(store):
    return tuple(*rows(store.sql("SELECT count(*), sum(n) FROM t")))


def is_object(method, path):
    return method == "GET" and "list-type" not in path


def test_a_nightly_load_downloads_only_what_is_new_or_changed(s3, local, tmp_path):
    def tonight(store=local):
        s3.proxy.requests.clear()
        report = store.load("t", f"{s3.url}/*/*.csv", key="k")
        return report.rows, len(s3.proxy.of_objects("GET"))

    s3.files.pipe({f"{s3.url}/day={n % 2}/{n}.csv": b"k,n\n%d,1\n" % n for n in range(1100)})
    s3.proxy.spoil([503, "cut"], lambda method, path: "continuation" in path)
    assert tonight() == (1100, 1100)
    assert tonight() == (0, 0) and len(s3.proxy.requests) < 20
    s3.files.pipe_file(f"{s3.url}/day=2/new.csv", b"k,n\n1,5\n")
    s3.files.pipe_file(f"{s3.url}/day=0/0.csv", b"k,n\n0,1\n0,7\n")
    assert tonight() == (2, 2)
    local.undo("t")
    assert tonight() == (2, 2)
    local.backup(tmp_path / "backup")
    (again := cohabit.open(tmp_path / "again")).restore(tmp_path / "backup")
    assert tonight(again) == (0, 0) and totals(again) == (1102, 1112)


def test_a_repeated_load_still_brings_back_lost_rows(s3, local):
    s3.files.pipe_file(f"{s3.url}/a.csv.gz", gzip.compress(b"k,n\n1,5\n"))
    local.load("t", s3.url, key="k")
    flip(*replicas(local, local.ls()[0]["name"]).values())
    assert local.load("t", s3.url).restored_rows == 1
    assert local.load("t", s3.url, again=True).rows == 1


@pytest.fixture(params=[False, True])
def is_signed(request, s3, monkeypatch):
    """Whether to load by a presigned URL. Its replies are cut only once all that came is read."""
    from aiohttp import StreamReader

    taken, read = Counter(), StreamReader.read

    async def counting(stream, *arguments):
        data = await read(stream, *arguments)
        taken[stream] += len(data)
        return data

    if request.param:
        # aiohttp drops what it has buffered when a connection breaks.
        monkeypatch.setattr(StreamReader, "read", counting)
        monkeypatch.setattr(
            s3.proxy, "before_cut", lambda size: wait_until(lambda: size in [*taken.values()], size)
        )
    return request.param


def test_a_download_goes_on_where_it_was_cut(s3, local, monkeypatch, is_signed):
    monkeypatch.setattr("cohabit.ingest.downloads._STEP_BYTES", 400_000)
    s3.files.pipe_file(url := f"{s3.url}/a.csv", LARGE)
    url, sent = signed(s3, url) if is_signed else url, s3.proxy.sent
    left = s3.proxy.spoil(["cut", 503, 429 if is_signed else None, "cut", "cut"], is_object)
    local.load("t", url, key="k")
    assert not left and totals(local) == (200_000, sum(range(200_000)))
    assert s3.proxy.sent - sent < 1.4 * len(LARGE)
    assert local.load("t", url).skipped_inputs == 1


def test_an_object_that_changes_meanwhile_is_read_again(s3, local, monkeypatch, is_signed):
    monkeypatch.setattr("cohabit.ingest.downloads._STEP_BYTES", 400_000)
    s3.files.pipe_file(url := f"{s3.url}/a.csv", LARGE)
    other, steps = (
        LARGE.replace(b"1", b"2"),
        ["cut", None, "change"][:: -1 if not is_signed else -2],
    )

    def fault(method, path):
        step = steps.pop() if steps and is_object(method, path) else None
        if step == "change":
            s3.files.pipe_file(url, other)
        return step

    s3.proxy.fault = fault
    local.load("t", signed(s3, url) if is_signed else url, key="k")
    expected = sum(int(line.split(b",")[1]) for line in other.splitlines()[1:])
    assert not steps and totals(local) == (200_000, expected)


def signed(s3, url):
    from cohabit.common.remote import file_system

    return file_system(url)[0].url(url)


def test_a_refusal_is_not_retried_and_shows_no_credential(s3, local, monkeypatch):
    s3.files.pipe_file(url := f"{s3.url}/a.csv", b"k,n\n1,5\n")
    local.load("t", link := signed(s3, url), key="k")
    signature = link.partition("Signature=")[2].partition("&")[0]
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "wrong-secret")
    s3.proxy.requests.clear()
    for given in (link.replace("a.csv", "b.csv"), f"{s3.url}/*.csv"):
        with pytest.raises(InputError, match="access is refused") as error:
            local.load("t", given)
        shown = "".join(traceback.format_exception(error.value))
        assert not any(secret in shown for secret in (signature, KEY, "wrong-secret"))
    assert len(s3.proxy.requests) < 6
    stored = b"".join(path.read_bytes() for path in local.path.glob("catalog.sqlite*"))
    assert b"a.csv" in stored and signature.encode() not in stored and KEY.encode() not in stored


@pytest.fixture
def site(tmp_path):
    """A web server that knows no ranges, and no ETags."""
    (tmp_path / "a.csv").write_bytes(LARGE)
    handler = partial(SimpleHTTPRequestHandler, directory=tmp_path)
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        with closing(Proxy(server.server_port)) as proxy:
            yield proxy
        server.shutdown()


def test_a_plain_web_server(site, local):
    url = site.endpoint.replace("//", "//user:p4ssw0rd@") + "/a.csv?token=s3cr3t"
    for faults, message in (
        ([401], "refused: HTTP 401"),
        ([503] * 9, "HTTP 503"),
        ([404], "no file"),
    ):
        site.spoil(faults)
        with pytest.raises(CohabitError, match=message) as error:
            local.load("t", url, key="k")
        shown = "".join(traceback.format_exception(error.value)[-1:])
        assert "p4ssw0rd" not in shown and "s3cr3t" not in shown and not error.value.__cause__
    site.spoil(["cut", 503, "cut"])
    assert local.load("t", url, key="k").rows == 200_000


def test_a_download_takes_the_users_proxy_and_has_no_limit_in_all(site, local, monkeypatch):
    from cohabit.common.remote import file_system

    monkeypatch.setenv("http_proxy", site.endpoint)
    for name in ("no_proxy", "NO_PROXY", "HTTP_PROXY"):
        monkeypatch.delenv(name, raising=False)
    site.spoil([403])
    with pytest.raises(InputError, match="refused"):
        local.load("t", url := "http://127.0.0.1:9/a.csv", key="k")
    assert site.requests == [("GET", url)]
    assert file_system(url)[0].client_kwargs["timeout"].total is None


@pytest.mark.parametrize(("url", "hint"), [("gs://b/a", "gcsfs"), ("s3://b/a", r"\[s3\]")])
def test_a_missing_package_is_named(local, monkeypatch, url, hint):
    monkeypatch.setattr("cohabit.common.remote.find_spec", lambda name: None)
    for attempt in (partial(local.load, "t", key="k"), local.restore):
        with pytest.raises(UsageError, match=f"pip install .*{hint}"):
            attempt(url)


def test_a_backup_in_a_bucket(s3, local, tmp_path):
    local.load("t", pa.table({"k": range(50), "n": range(50)}), key="k")
    local.put(large := os.urandom(20_000_000), name="large")
    s3.proxy.spoil([403] * 99, lambda method, path: "partNumber=2" in path)
    with pytest.raises(StoreError, match="access is refused"):
        local.backup(s3.url)
    assert not s3.files.glob(f"{s3.url}/files/*/part-*") and not s3.files.find(
        f"{s3.url}/manifests"
    )
    left = s3.proxy.spoil([503, None, "cut", None, None] * 4)
    assert local.backup(s3.url).copied_files >= 1 and not left
    s3.proxy.requests.clear()
    assert local.backup(s3.url, verify=True).copied_files == 0
    assert not s3.proxy.of_objects("PUT", "part-")
    left = s3.proxy.spoil([503, None, "cut", None] * 3, is_object)
    (new := cohabit.open(tmp_path / "new")).restore(s3.url)
    new.get("large", sink := io.BytesIO())
    assert not left and sink.getvalue() == large and totals(new) == totals(local)
    local.rm("large")
    assert local.backup(s3.url, keep="0").pruned == 1 and not s3.files.glob(
        f"{s3.url}/files/*/part-*"
    )
