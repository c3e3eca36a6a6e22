"""SQLAlchemy's suite fills its tables with SQL, which a store refuses.

So this dialect gives such statements to a DuckDB, and loads what they have changed into the store
before the next read. Every query, and all reflection, goes through the real dialect.
"""

import re
from contextlib import suppress
from functools import cache
from itertools import count

import duckdb
from sqlalchemy.sql import compiler
from sqlalchemy.testing import exclusions
from sqlalchemy.testing.requirements import SuiteRequirements

import cohabit
from cohabit.sqlalchemy import CohabitDialect

_WRITE = re.compile(
    r'\s*(?:CREATE TABLE|DROP TABLE|INSERT INTO|DELETE FROM|UPDATE)\s+("(?:[^"]|"")+"|\w+)', re.I
)
_changed, _numbers = set(), count()


@cache
def _database():
    database = duckdb.connect(config={"arrow_lossless_conversion": True, "threads": 1})
    database.execute("SET TimeZone = 'UTC'").fetchall()
    return database


def _catch_up(store):
    while _changed:
        spelled = _changed.pop()
        name = spelled[1:-1].replace('""', '"') if spelled[0] == '"' else spelled
        try:
            rows = _database().sql(f"FROM {spelled}").to_arrow_table()
        except duckdb.CatalogException:
            if name in [table["name"] for table in store.status()["tables"]]:
                store.drop(name)
        else:
            store.load(name, rows, everywhere=True, replace=True)


class _Definitions(compiler.DDLCompiler):
    def get_column_specification(self, column, **options):
        is_numbered = column is column.table._autoincrement_column
        return super().get_column_specification(column) + " DEFAULT nextval('ids')" * is_numbered

    def create_table_constraints(self, table, **options):
        return self.process(table.primary_key)


class FilledDialect(CohabitDialect):
    ddl_compiler = _Definitions
    supports_statement_cache = True

    def connect(self, path, **options):
        if not cohabit.open(path).path.exists():
            cohabit.open(path).init()
        return super().connect(path, **options)

    def do_execute(self, cursor, statement, parameters, context=None):
        if write := _WRITE.match(statement):
            if statement.lstrip().startswith("CREATE"):
                sequence = f"ids{next(_numbers)}"
                _database().execute(f"CREATE SEQUENCE {sequence}").fetchall()
                statement = statement.replace("'ids'", f"'{sequence}'")
            # After a test that it skips, the suite inserts the same rows again.
            with suppress(duckdb.ConstraintException):
                _database().execute(statement, parameters).fetchall()
            _changed.add(write[1])
        else:
            _catch_up(cursor.connection.store)
            cursor.execute(statement, parameters)

    def do_executemany(self, cursor, statement, parameters, context=None):
        for each in parameters:
            self.do_execute(cursor, statement, each)

    def has_table(self, connection, *arguments, **options):
        _catch_up(connection.connection.driver_connection.store)
        return super().has_table(connection, *arguments, **options)


class Requirements(SuiteRequirements):
    pass


for _name in [
    "ctes",
    "date_historic",
    "datetime_historic",
    "datetime_timezone",
    "except_",
    "intersect",
    "json_type",
    "precision_numerics_enotation_large",
    "precision_numerics_many_significant_digits",
    "precision_numerics_retains_significant_digits",
    "regexp_match",
    "regexp_replace",
    "table_value_constructor",
    "time_timezone",
    "timestamp_microseconds",
    "tuple_in",
    "uuid_data_type",
    "views",
    "window_functions",
]:
    setattr(Requirements, _name, property(lambda self: exclusions.open()))
for _name in ["schemas", "self_referential_foreign_keys", "temp_table_reflection"]:
    setattr(Requirements, _name, property(lambda self: exclusions.closed()))
