import bz2
import gzip
import io
import lzma
import threading
import zipfile
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import fsspec
import pyarrow as pa
import pytest
from helpers import at, column, records, types

from cohabit import CohabitError, InputError, UsageError

# Local files are parsed on the driver, whatever the engine.
pytestmark = pytest.mark.embedded

CLEAN = "id,ts,name,price\n1,2024-03-01 10:00:00,Zoë,1.5\n2,2024-03-01 11:00:00,Müller,1234.25\n"
EXPECTED = [
    {"id": 1, "ts": at("10:00"), "name": "Zoë", "price": 1.5},
    {"id": 2, "ts": at("11:00"), "name": "Müller", "price": 1234.25},
]


def zipped(**members):
    sink = io.BytesIO()
    with zipfile.ZipFile(sink, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return sink.getvalue()


SAVED_AS = {
    **{
        name: CLEAN.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
    },
    **{repr(d): CLEAN.replace(",", d) for d in (";", "\t", "|", ", ")},
    **{repr(end): CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\n\n", "\r\r\n", ",\n")},
    "no last line end": CLEAN.strip(),
    "decimal comma": CLEAN.replace(",", ";").replace(".", ","),
    "german thousands": CLEAN.replace(",", ";").replace(".", ",").replace("1234", "1.234"),
    "english thousands": CLEAN.replace("1234.25", '"1,234.25"'),
    "padded and quoted": CLEAN.replace(",", ", ").replace("Zoë", '"Zoë"'),
    "title": f"Sales report\nExported today, by the shop\n\n{CLEAN}",
    "excel hint": "sep=;\n" + CLEAN.replace(",", ";"),
    "empty rows": f"\n{CLEAN},,,\n , ,,\n",
    "header case": CLEAN.replace("id,ts", " ID , Ts "),
    "all quoted": '"' + CLEAN.replace(",", '","').replace("\n", '"\n"')[:-1],
    "repeated header": CLEAN.replace("\n2", "\nid,ts,name,price\n2"),
    "gzip": gzip.compress(CLEAN[:30].encode()) + gzip.compress(CLEAN[30:].encode()),
    "bz2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zstd": pa.compress(CLEAN.encode(), "zstd", asbytes=True),
    "zip": zipped(**{"../a.csv": CLEAN, "__MACOSX/._a.csv": "\0\5"}),
}


@pytest.mark.parametrize("way", SAVED_AS)
def test_an_ordinary_file_gives_the_same_table(store, write, way):
    store.load("t", write("data", SAVED_AS[way]), key="id", time="ts")
    assert records(store, "t") == EXPECTED


def test_no_header(store, write):
    path = write("a.csv", CLEAN.partition("\n")[2])
    with pytest.raises(UsageError, match="--no-header"):
        store.load("t", path, key="id")
    store.load("t", path, key="id", header=False, names="id,ts,name,price")
    assert records(store, "t") == EXPECTED


@pytest.mark.parametrize(
    ("encoding", "word"), [("cp1251", "Москва"), ("shift_jis", "東京都"), ("cp1250", "Łódź")]
)
def test_another_code_page_is_asked_for(store, write, encoding, word):
    path = write("a.csv", f"id,city\n1,Oslo\n2,{word}\n".encode(encoding))
    with pytest.raises(InputError, match=r"(?s)a\.csv, line 3.*--encoding"):
        store.load("t", path, key="id")
    store.load("t", path, key="id", encoding=encoding)
    assert column(store, "t", "city") == ["Oslo", word]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("3,x", "expected 3 fields, found 2"),
        ("3,x,y,z", "found 4"),
        ('3,"open,y', "not closed"),
        ('3,"a"b,y', "follows its closing"),
    ],
)
def test_a_bad_row_stops_the_load_or_is_kept_with_its_reason(store, write, tmp_path, line, cause):
    path = write("a.csv", f'id,a,b\n1,"two\nlines",x\n\n{line}\n4,x,y\n')
    with pytest.raises(InputError, match=rf"(?s)a\.csv, line 5: .*{cause}.*--rejects"):
        store.load("t", path, key="id")
    assert not store.path.exists()
    assert store.load("t", path, key="id", rejects=tmp_path / "bad.csv").rejected_rows == 1
    assert column(store, "t", "id") == [1, 4]
    store.load("bad", tmp_path / "bad.csv", key="line")
    (kept,) = records(store, "bad")
    assert (kept["file"], kept["line"], kept["text"]) == (str(path), 5, line) and cause in kept[
        "reason"
    ]


def test_rejects_never_overwrite_another_file(store, write):
    path = write("a.csv", CLEAN)
    with pytest.raises(UsageError, match="not a file of rejected rows"):
        store.load("t", path, key="id", rejects=path)
    assert path.read_text() == CLEAN


def test_records_and_line_numbers_survive_block_boundaries(store, write, monkeypatch):
    monkeypatch.setattr("cohabit.ingest.text.READ_BYTES", 37)
    body = "id,note\n" + "".join(f'{n},"line one\nline ""{n}"""\n' for n in range(200))
    store.load("t", write("a.csv", body), key="id")
    assert column(store, "t", "note") == [f'line one\nline "{n}"' for n in range(200)]
    with pytest.raises(InputError, match="line 402: 'x'"):
        store.load("t", write("b.csv", body.replace("one", "two") + "x,y\n"))


def test_directories_globs_and_hive_folders(store, write, tmp_path):
    for day in (1, 2):
        write(f"logs/day=2024-03-0{day}/region=a%2Fb/part.csv", "id\n7\n")
    write("logs/_SUCCESS", "")
    write("logs/.part.csv.crc", "junk")
    store.load("tree", tmp_path / "logs", key="id")
    store.load("glob", f"{tmp_path}/logs/**/*.csv", key="id")
    expected = [{"id": 7, "day": at(f"2024-03-0{day}").date(), "region": "a/b"} for day in (1, 2)]
    assert records(store, "tree", "day") == records(store, "glob", "day") == expected


def test_spaces_after_commas_are_dropped_beside_a_quoted_field(store, write):
    store.load("t", write("t.csv", 'id, name\n1, Ann\n2,"Lee, A"\n3," Bo"\n'), key="id")
    assert column(store, "t", "name") == ["Ann", "Lee, A", " Bo"]


def test_urls(store, write, tmp_path):
    write("site/a.csv.gz", gzip.compress(CLEAN.encode()))
    with ThreadingHTTPServer(
        ("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=tmp_path / "site")
    ) as server:
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        try:
            site = f"http://127.0.0.1:{server.server_port}"
            store.load("web", f"{site}/a.csv.gz?token=secret", key="id")
            with pytest.raises(CohabitError, match=r"missing\.csv") as error:
                store.load("web", f"{site}/missing.csv?token=secret")
        finally:
            server.shutdown()
    assert (
        "secret" not in str(error.value)
        and b"secret" not in (store.path / "catalog.sqlite").read_bytes()
    )
    fsspec.filesystem("memory").pipe(f"/{tmp_path.name}/a.csv", CLEAN.encode())
    store.load("memory", f"memory://{tmp_path.name}/*.csv", key="id")
    assert records(store, "web") == records(store, "memory") == EXPECTED


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (lambda: gzip.compress(CLEAN.encode())[:-12], "cannot read"),
        (lambda: b"PAR1" + bytes(50), "cannot read"),
        (lambda: bytes(range(256)) * 9, "neither text nor"),
        (lambda: gzip.compress(b"id\n" + b"x" * (40 << 20), 1), "longer than the limit"),
        (lambda: gzip.compress(b'id\n"' + b"x\n" * (20 << 20), 1), "longer than the limit"),
        (lambda: "id" + ",c" * 100_000 + "\n", "more columns than the limit"),
        (
            lambda: '{"id":1,"a":' + "[" * 100_000 + "]" * 100_000 + "}\n",
            "nested deeper than the limit",
        ),
        (
            lambda: '{"id":1,' + ",".join(f'"f{n}":1' for n in range(5000)) + "}\n",
            "more columns than the limit",
        ),
    ],
)
def test_broken_and_oversized_input_is_refused(store, write, content, message):
    with pytest.raises(InputError, match=message):
        store.load("t", write("input", content()), key="id")
    assert not store.path.exists()


def test_a_header_alone_makes_an_empty_table_once_its_key_has_a_type(store, write):
    path = write("a.csv", "id,ts,v\n")
    with pytest.raises(InputError, match="--type id=integer"):
        store.load("t", path, key="id", time="ts")
    store.load("t", path, key="id", time="ts", types={"id": "integer"})
    assert store.sessionize("t").to_arrow().num_rows == 0
    store.load("t", write("b.csv", "id,ts,v\n1,2024-03-01 10:00,2\n"))
    assert types(store, "t") == {"id": "int64", "ts": "timestamp[us]", "v": "int64"}
