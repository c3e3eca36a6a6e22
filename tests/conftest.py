import os
from pathlib import Path

import pytest
from helpers import Command

import cohabit


@pytest.fixture
def store(tmp_path):
    return cohabit.open(tmp_path / "store")


@pytest.fixture
def cluster(store):
    return store.init(nodes=6, replicas=3)


@pytest.fixture
def cli(tmp_path, store):
    return Command(tmp_path, store.path)


@pytest.fixture
def write(tmp_path):
    def write_file(name, content):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write_file


@pytest.fixture(scope="session")
def data():
    if not os.environ.get("COHABIT_TEST_DATA"):
        pytest.skip("COHABIT_TEST_DATA does not name the folder of public test data")
    return Path(os.environ["COHABIT_TEST_DATA"]).absolute()


@pytest.fixture
def tiny_buffers(monkeypatch):
    """Small inputs take the paths of large ones: many blocks, spilling, several runs, slices."""
    monkeypatch.setattr("cohabit.tables.partitioner.BUFFER_BYTES", 4000)
    monkeypatch.setattr("cohabit.tables.run_writer.RUN_BYTES", 3000)
    monkeypatch.setattr("cohabit.tables.scan.SLICE_BYTES", 1500)
    monkeypatch.setattr("cohabit.tables.scan._FEWEST_ROWS", 3)
    monkeypatch.setattr("cohabit.ingest.formats.columnar._CHUNK_ROWS", 50)
    monkeypatch.setattr("cohabit.query.join._PIECE_ROWS", 97)
