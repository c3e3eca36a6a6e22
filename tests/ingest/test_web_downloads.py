"""Downloads from web servers that answer in all the ways that HTTP allows, and in some others."""

import gzip
import re
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
from helpers import bag, rows

from cohabit import InputError

DATA = b"k\n" + b"".join(b"%d\n" % number for number in range(5000))
ALL = bag((5000, sum(range(5000))))
TAG = {"ETag": '"1"'}
embedded = pytest.mark.embedded


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        asked = re.match(r"bytes=(\d+)-", self.headers.get("Range", ""))
        self.server.paths.append(self.path)
        status, headers, body = self.server.answer(self.path, int(asked[1]) if asked else 0)
        self.send_response(status)
        for name, value in ({"Content-Length": len(body)} | headers).items():
            if value is not None:
                self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *arguments):
        """Keep the tests quiet."""


@pytest.fixture
def site():
    """A server whose `answer(path, start)` gives the status, the headers and the body."""
    with (
        ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server,
        pytest.MonkeyPatch.context() as p,
    ):
        p.setattr("cohabit.common.remote.FIRST_PAUSE_SECONDS", 0)
        server.url, server.paths = f"http://127.0.0.1:{server.server_port}", []
        threading.Thread(target=server.serve_forever, args=[0.005]).start()
        yield server
        server.shutdown()


def totals(store):
    return rows(store.sql("SELECT count(*), sum(k) FROM t"))


def part(start, size=3000, total=None, data=DATA):
    if start >= len(data):
        return 416, {"Content-Range": f"bytes */{len(data)}"}, b""
    body = data[start : start + size]
    span = f"bytes {start}-{start + len(body) - 1}/{total or len(data)}"
    return 206, TAG | {"Content-Range": span}, body


def cut(length):
    return 200, TAG | {"Content-Length": length}, DATA[:4000]


ANSWERS = {
    "parts from the start": part,
    "parts with no total": lambda at: part(at, total="*"),
    "parts that begin early": lambda at: part(at // 1000 * 1000, 2500),
    "a cut with no length": lambda at: part(at) if at else cut(None),
    "no length, and no ranges": lambda at: (200, TAG | {"Content-Length": None}, DATA),
    "packed": lambda at: (200, {"Content-Encoding": "gzip"}, gzip.compress(DATA)),
}


@embedded
@pytest.mark.parametrize("way", ANSWERS)
def test_a_download_gets_all_rows(store, site, way):
    site.answer = lambda path, start: ANSWERS[way](start)
    store.load("t", f"{site.url}/a.csv", key="k", buckets=1)
    assert totals(store) == ALL


def test_the_rest_of_a_download_that_was_cut_may_come_in_parts(cluster, site):
    site.answer = lambda path, start: part(start) if site.paths[1:] else cut(len(DATA))
    cluster.load("t", f"{site.url}/a.csv", key="k", buckets=1)
    assert totals(cluster) == ALL


@embedded
@pytest.mark.parametrize(
    ("answer", "message"),
    [
        *((lambda at, s=s: (s, {}, DATA), f"HTTP {s}") for s in (201, 202, 300)),
        (lambda at: (302, {"Location": "/a.csv"}, b""), "redirects too many times"),
        (lambda at: (204, {}, b""), "HTTP 204"),
        (lambda at: (206, TAG, DATA[:3000]), "does not say which"),
        (lambda at: part(0), "breaks off after 3,000 of 23,892 bytes"),
        (lambda at: part(at + 10), "breaking off"),
        (lambda at: part(len(DATA) if at else 0), "breaking off"),
        (lambda at: (206, {"Content-Range": "bytes 0-3/99"}, DATA[:4]), "breaking off"),
    ],
)
def test_a_reply_that_is_not_the_whole_file_is_refused(store, site, answer, message):
    site.answer = lambda path, start: answer(start)
    with pytest.raises(InputError, match=message):
        store.load("t", f"{site.url}/a.csv", key="k")
    assert not store.path.exists()


@embedded
@pytest.mark.parametrize("is_dated", [False, True])
def test_a_length_that_cannot_be_checked_gets_a_notice(store, site, caplog, is_dated):
    def answer(path, start):
        now = f"Mon, 02 Mar 2026 10:00:{len(site.paths):02} GMT" if is_dated else None
        return 200, {"Content-Length": None, "Last-Modified": now}, DATA

    site.answer = answer
    assert store.load("t", f"{site.url}/a.csv", key="k", buckets=1).rows == 5000
    assert "gives no length" in caplog.text


@embedded
def test_an_etag_belongs_to_the_url_that_answered(store, site):
    def answer(path, start):
        if path == "/latest":
            return 302, {"Location": f"/{day}"}, b""
        return 200, TAG, f"k\n{path[1:]}\n".encode()

    site.answer, loaded = answer, []
    for day in (1, 2, 2):  # noqa: B007 - `answer` reads it
        loaded.append(store.load("t", f"{site.url}/latest", key="k", buckets=1).rows)
    assert loaded == [1, 1, 0]


@embedded
def test_parts_of_two_files_with_one_etag_are_not_joined(store, site):
    def answer(path, start):
        if path == "/latest":
            return 302, {"Location": "/old" if len(site.paths) == 1 else "/new"}, b""
        return part(start, data=DATA if path == "/new" else DATA.replace(b"1", b"2"))

    site.answer = answer
    store.load("t", f"{site.url}/latest", key="k", buckets=1)
    assert totals(store) == ALL


@embedded
@pytest.mark.parametrize(
    ("query", "is_signature"),
    [
        *(
            (f"{name}=%d", False)
            for name in ("sku", "skip", "policy", "st", "expires", "access_id")
        ),
        ("sig=a&sv=1&skip=%d", False),
        ("X-Amz-Signature=a&x-amz-version-id=%d", False),
        ("X-Amz-Signature=%d&X-Amz-Date=1", True),
        ("AWSAccessKeyId=a&Signature=b&Expires=%d", True),
        ("sv=1&sig=a&se=%d", True),
    ],
)
def test_only_a_signature_is_left_out_of_an_etags_url(store, site, query, is_signature):
    site.answer = lambda path, start: (200, TAG, b"k\n%d\n" % len(site.paths))
    loaded = [store.load("t", f"{site.url}/a?{query % n}", key="k", buckets=1) for n in (1, 2)]
    assert [report.rows for report in loaded] == [1, 0 if is_signature else 1]
