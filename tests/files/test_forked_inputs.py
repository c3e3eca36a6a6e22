"""Two branches of the journal that have come to the same input in different steps."""

import pytest
from helpers import column
from lake_writers import Iceberg, numbered
from test_mistakes import fork

pytestmark = [pytest.mark.slow, pytest.mark.embedded]


@pytest.mark.parametrize("kind", ["lake", "log"])
def test_the_steps_of_one_branch_do_not_repeat_the_other_ones_rows(store, tmp_path, write, kind):
    lake, stages = Iceberg(tmp_path / "lake") if kind == "lake" else None, []
    for key in range(3):
        if lake:
            lake.append(numbered(key))
            stages.append(lake.table.metadata_location)
        else:
            stages.append(write(f"{key}.csv", "k\n" + "".join(f"{n}\n" for n in range(key + 1))))

    def load(*chosen):
        for stage in chosen:
            store.load("t", stages[stage], key="k", buckets=1)

    store.init(nodes=4, replicas=2)
    load(0)
    fork(store, lambda: load(1, 2), lambda: load(2))
    assert store.recover()["tables"] == ["t"]
    load(2)
    assert column(store, "t", "k") == [0, 1, 2]
