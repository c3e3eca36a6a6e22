import pytest
from small_stores import load

import cohabit


@pytest.fixture
def place(tmp_path):
    return tmp_path / "backup"


@pytest.fixture
def restored(tmp_path, place):
    def restore(**options):
        store = cohabit.open(tmp_path / f"restored-{len(list(tmp_path.glob('restored-*')))}")
        store.restore(place, **options)
        return store

    return restore


@pytest.fixture
def small(tmp_path):
    load(store := cohabit.open(tmp_path / "store"), 0)
    return store
