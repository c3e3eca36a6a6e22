"""UUIDs, JSON, fixed-size lists and times with zones keep their types."""

import json
from uuid import UUID

import duckdb
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from helpers import bag, lose_catalog, rows, types

import cohabit

A, B, C = (f"{digit * 8}-0000-4000-8000-00000000abcd" for digit in "1af")
SOURCE = f"""
    FROM (VALUES
        ('{A}'::UUID, TIMESTAMP '2024-03-01', '{{"a": 1}}'::JSON, [1, 2]::FLOAT[2],
         '10:00:00.5+02'::TIMETZ, {{'id': '{B}'::UUID, 'm': MAP {{'x': ['{C}'::UUID]}}}}),
        ('{B}', '2024-03-02', NULL, NULL, NULL, NULL)
    ) t(u, ts, j, v, tz, s)
"""


def typed():
    return duckdb.connect(config={"arrow_lossless_conversion": True}).sql(SOURCE).to_arrow_table()


def spelled(database, source):
    """Each value's type and text."""
    return rows(
        pa.table(database.sql(f"SELECT typeof(COLUMNS(*)), COLUMNS(*)::text FROM ({source})"))
    )


@pytest.mark.also_on_hdfs
def test_they_survive_a_load_a_query_and_into(store):
    store.load("t", typed(), key="u", time="ts", buckets=2)
    store.load("t", typed()[:0])
    store.sql("FROM t").into("by_sql")
    store.sql("FROM t ORDER BY ts LIMIT 5").into("merged")
    store.join("t", "by_sql", "semi").into("joined")
    store.sessionize("t", label=True).into("labelled")
    store.sessionize("t", agg="first(j) j, first(v) v, max(tz) tz, first(s) s").into("totals")
    store.rebucket("t", buckets=3)
    lose_catalog(store)
    store.recover()
    for name in ("t", "by_sql", "merged", "joined", "labelled", "totals"):
        wanted = "SELECT u, j, v, tz, s FROM "
        assert spelled(store, wanted + name) == spelled(duckdb, f"{wanted}({SOURCE})"), name
    assert [types(store, "t")[name] for name in ("u", "j", "tz")] == ["uuid", "json", "timetz"]


def test_they_survive_files(store, tmp_path):
    # DuckDB writes a null array in a way that Arrow refuses.
    given = duckdb.sql(f"SELECT * EXCLUDE v FROM ({SOURCE})")
    given.write_parquet(str(theirs := tmp_path / "theirs.parquet"))
    store.load("t", theirs, key="u")
    assert spelled(store, "FROM t") == spelled(duckdb, f"FROM '{theirs}'")
    query = f"SELECT *, TIME '01:02' AS plain FROM ({SOURCE})"
    store.sql(query).write(ours := tmp_path / "ours.parquet")
    duckdb.sql(query).write_parquet(str(theirs))
    assert spelled(duckdb, f"FROM '{ours}'") == spelled(duckdb, f"FROM '{theirs}'")
    store.load("again", ours, key="u")
    assert rows(
        store.sql("SELECT DISTINCT typeof(v), typeof(tz), typeof(plain) FROM again")
    ) == bag(("FLOAT[2]", "TIME WITH TIME ZONE", "TIME"))
    store.sql(f"SELECT u, j, tz FROM ({SOURCE}) LIMIT 1").write(lines := tmp_path / "t.jsonl")
    assert json.loads(lines.read_text()) == {"u": A, "j": {"a": 1}, "tz": "10:00:00.5+02"}


def test_filters_and_erasure_take_any_spelling_of_a_uuid(store):
    store.load("t", typed(), key="u", time="ts")
    assert rows(store.sql("SELECT u FROM t WHERE u = ?", [UUID(A)])) == bag((A,))
    assert store.sessionize("t", where=f"s.id = '{B.upper()}'").stats.rows == 1
    assert store.delete("t", f"u = '{B.upper().replace('-', '')}'").rows == 1
    assert rows(store.sql("SELECT u FROM t")) == bag((A,))


def test_a_uuid_key_joins_the_same_ids_as_text(store, write, caplog):
    store.load("texts", pa.table({"u": [A, B, C]}), key="u", buckets=8)
    store.load("t", typed(), colocate_with="texts")
    query = "SELECT ts FROM t JOIN texts USING (u)"
    assert store.join("t", "texts").stats.rows == store.sql(query).stats.rows == 2
    assert store.sql(query).explain().tier == 2 and not caplog.text
    store.load("texts", pa.table({"u": [B.upper()]}))
    assert store.sql(query).stats.rows == 3
    assert "spell them differently" in str(store.sql(query).explain())
    store.join("t", "texts")
    assert "--type u=uuid" in caplog.text
    store.load("texts", write("u.csv", f"u\n{B.upper()}\n"), replace=True, types={"u": "uuid"})
    assert store.join("t", "texts").stats.rows == 1


def test_later_text_has_to_fit_the_type(store, write):
    store.load("t", typed(), key="u")
    store.load("t", write("good.csv", f'u,j,tz\n{{{C.upper()}}},"[1]",08:00Z\n'))
    assert rows(store.sql(f"SELECT j->0, tz::text FROM t WHERE u = '{C}'")) == bag(
        ("1", "08:00:00+00")
    )
    for row, fault in ("nobody,1", "not a UUID"), (f"{A},oops", "not JSON"):
        with pytest.raises(cohabit.InputError, match=fault):
            store.load("t", write("bad.csv", f"u,j\n{row}\n"))
    store.load("t", write("bad.csv", f"u,j\n{A},oops\n"), types={"j": "text"})
    assert [types(store, "t")[name] for name in ("u", "j")] == ["uuid", "text"]


def test_json_lines_keep_the_values_of_a_json_column(store, write, caplog):
    store.load("t", typed(), key="u")
    values = ['"12"', "12", '"hi"', '{"a":[1]}']
    store.load("t", write("t.jsonl", "".join(f'{{"u": "{C}", "j": {v}}}\n' for v in values)))
    assert rows(store.sql(f"SELECT j FROM t WHERE u = '{C}'")) == bag(*zip(values))
    store.load("t", pa.table({"u": [C], "v": [[1.0]]}))
    assert "column 'v' is now list<item: double>" in caplog.text


def test_a_time_with_a_zone_as_a_key_is_found_in_any_spelling(store):
    store.load("t", typed(), key="tz", buckets=64)
    assert rows(store.sql("SELECT u FROM t WHERE tz = '10:00:00.50+02:00'")) == bag((A,))


def test_uuids_that_are_stored_as_bytes_stay_so_until_they_are_converted(store, tmp_path, caplog):
    as_bytes = pa.array([UUID(each).bytes for each in (A, B)], pa.binary(16))
    store.load("t", pa.table({"u": as_bytes, "other": as_bytes}), key="u", buckets=4)
    later = pa.array([UUID(C).bytes], pa.uuid())
    pq.write_table(pa.table({"u": later, "other": later}), path := tmp_path / "later.parquet")
    store.load("t", path)
    assert "--key-type uuid" in caplog.text
    assert rows(store.sql("FROM t")) == bag(*((UUID(each).bytes,) * 2 for each in (A, B, C)))
    store.rebucket("t", key_type="uuid")
    store.sql("SELECT * REPLACE (other::uuid AS other) FROM t").into("t", replace=True)
    assert types(store, "t") == {"u": "uuid", "other": "uuid"}
    assert rows(store.sql(f"FROM t WHERE u = '{C}'")) == bag((C, C))
    store.load("words", pa.table({"u": ["nobody"]}), key="u")
    with pytest.raises(cohabit.InputError, match="'nobody', which the type uuid cannot hold"):
        store.rebucket("words", key_type="uuid")
