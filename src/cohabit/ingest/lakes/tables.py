"""Finds the Delta and Iceberg tables among a load's inputs, and opens them."""

import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from importlib.util import find_spec
from typing import NamedTuple

from cohabit.common import remote
from cohabit.common.feedback import notice
from cohabit.common.user_input import names_in
from cohabit.errors import CohabitError, InputError, UsageError, missing_extra
from cohabit.ingest.lakes.history import Lake

CATALOG_SCHEME = "iceberg://"
_METADATA = re.compile(r"v?(\d+)(?:-[\w-]+)?(?:\.gz)?\.metadata\.json(?:\.gz)?")

Listing = Callable[[str], Iterable[str]]
"""Gives the names in a folder, and none if it is absent. Any other failure is an error."""


class LakeTable(NamedTuple):
    """A table's format and place, as plain values so that another machine can open it."""

    kind: str
    location: str
    """The table's folder or, for Iceberg, also a metadata file or its URL in a catalog."""

    @property
    def is_one_version(self) -> bool:
        """Whether the location is a metadata file, which never changes."""
        return self.kind == "Iceberg" and _is_metadata(self.location)

    def open(self, name: str) -> Lake:
        if self.kind == "Hudi":
            raise UsageError(
                f"{name} is a Hudi table, which Cohabit cannot read", "export it as Parquet"
            )
        if not find_spec("deltalake" if self.kind == "Delta" else "pyiceberg"):
            raise missing_extra(f"reading the {self.kind} table {name}", self.kind.lower())
        with self.reading(name):
            if self.kind == "Delta":
                from cohabit.ingest.lakes.delta import DeltaLake

                return DeltaLake(self.location)
            from cohabit.ingest.lakes.iceberg import IcebergLake

            if self.location.startswith(CATALOG_SCHEME):
                catalog, _, table = self.location.removeprefix(CATALOG_SCHEME).partition("/")
                return IcebergLake.from_catalog(catalog, table)
            return IcebergLake.from_metadata(self._metadata_file())

    def _metadata_file(self) -> str:
        """Find the latest metadata file anew, as a load that starts over may be behind another."""
        if self.is_one_version:
            return self.location
        folder = f"{self.location}/metadata"
        if remote.is_url(folder):
            entries = remote.entries_of(*remote.file_system(folder))
            found = [path.rpartition("/")[2] for path in entries or ()]
        else:
            found = names_in(folder)
        if (latest := _latest_metadata(found)) is None:
            raise FileNotFoundError("it has no metadata file")
        return f"{folder}/{latest}"

    @contextmanager
    def reading(self, name: str) -> Iterator[None]:
        try:
            yield
        except (CohabitError, MemoryError):
            raise
        except Exception as error:  # Each library has errors of its own.
            # deltalake gives its chain of causes in colour, each on a line after an arrow.
            first, *more = re.sub(r"\x1b\[\d*m", "", str(error)).strip().split("\n")
            causes = [first, *(line.strip(" ↳") for line in more if "↳" in line)]
            cause = remote.without_secrets(": ".join(causes).replace(self.location, name))
            raise InputError(f"cannot read the {self.kind} table {name}: {cause}") from error


def in_catalog(url: str) -> LakeTable:
    """Return the table that `iceberg://CATALOG/NAMESPACE.TABLE` names."""
    if not re.fullmatch(r"[^/@:]+/[^/]+\.[^/]+", url.removeprefix(CATALOG_SCHEME)):
        raise UsageError(
            f"{remote.without_secrets(url)} names no table of an Iceberg catalog",
            f"write {CATALOG_SCHEME}CATALOG/NAMESPACE.TABLE",
        )
    return LakeTable("Iceberg", url)


def _is_metadata(path: str) -> bool:
    return bool(_METADATA.fullmatch(path.rpartition("/")[2]))


def _table_at(path: str, listing: Listing) -> LakeTable | None:
    if any(listing(f"{path}/_delta_log")):
        return LakeTable("Delta", path)
    if any(listing(f"{path}/.hoodie")):
        return LakeTable("Hudi", path)
    return LakeTable("Iceberg", path) if _latest_metadata(listing(f"{path}/metadata")) else None


def _latest_metadata(names: Iterable[str]) -> str | None:
    matches = filter(None, map(_METADATA.fullmatch, names))
    if not (versions := sorted((int(match[1]), match[0]) for match in matches)):
        return None
    numbers = [number for number, _ in versions]
    # Two first versions are two tables, one of which was dropped.
    if twice := [n for n in (numbers[0], numbers[-1]) if numbers.count(n) > 1]:
        raise UsageError(
            f"an Iceberg table has two metadata files of version {twice[0]}",
            "name the one that its catalog points to, in place of the folder",
        )
    return versions[-1][1]


class TableFinder:
    """Finds the tables among the paths of one file system, asking about each folder once."""

    def __init__(self, listing: Listing, *, is_blind: bool) -> None:
        self._listing, self._is_blind = listing, is_blind
        self._found: dict[str, LakeTable | None] = {}
        self._has_doubted = False

    def at(self, folder: str) -> LakeTable | None:
        if folder not in self._found:
            self._found[folder] = None if self._is_blind else _table_at(folder, self._listing)
        return self._found[folder]

    def checked(self, path: str, name: str, *, is_folder: bool) -> LakeTable | None:
        """Return the table that a path stands for, and refuse a path that is a part of one."""
        if _is_metadata(path) and not self._is_blind:
            return LakeTable("Iceberg", path)
        if is_folder:
            return self.at(path)
        folder = path if path.endswith((".parquet", ".orc", ".avro")) else ""
        while folder := folder.rpartition("/")[0]:
            if table := self._around(folder, name):
                raise UsageError(
                    f"{name} belongs to a table of {table.kind}, and may hold deleted rows",
                    "name the table's folder; --format parquet reads the files as they are",
                )
        return None

    def _around(self, folder: str, name: str) -> LakeTable | None:
        """Look for a table in a folder above a file, which the user may have no right to list."""
        try:
            return self.at(folder)
        except PermissionError:
            with suppress(PermissionError):
                if not {"_delta_log", ".hoodie"}.isdisjoint(self._listing(folder)):
                    raise InputError(
                        f"{name} belongs to a table whose log may not be listed",
                        "--format parquet reads the files as they are, with any deleted rows",
                    ) from None
        if not self._has_doubted:
            notice(
                f"a folder above {name} may not be listed, so the file is taken to be no part of"
                " a Delta or Iceberg table; --format spares this check"
            )
        self._found[folder], self._has_doubted = None, True
        return None
