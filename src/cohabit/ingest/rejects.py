"""What becomes of bad rows: they stop the load, or are kept in a file with their reasons."""

import csv
import shutil
import tempfile
from pathlib import Path
from typing import IO

from cohabit.common import names
from cohabit.common.system.durable import sync_directory, sync_file
from cohabit.errors import InputError, UsageError
from cohabit.ingest.chunk import OTHER_LINES, BadRow, Chunk

_HEADER = "file,line,reason,text\r\n"


class Rejects:
    """Collects bad rows, and appends them to their file so that those of earlier loads stay."""

    def __init__(self, path: Path | None, scratch: Path) -> None:
        self.path = path
        self.count = 0
        self._scratch = scratch
        self._pending: IO[str] | None = None
        if path is not None:
            _check_target(path)

    def add(self, chunk: Chunk, read_as: str | None = None) -> None:
        """Keep a chunk's bad rows, or raise. `read_as` is its format, if no row was good yet."""
        if not chunk.bad_rows:
            return
        bad_rows = sorted(chunk.bad_rows, key=lambda row: row.origin.line)
        if not self.is_keeping:
            origin, reason, hint, advice = bad_rows[0]
            rest = "--rejects FILE loads the other rows, and keeps the bad ones there"
            shown = "" if hint else f": {names.show(origin.text)}"
            if read_as is not None:
                doubt = f"row so far can be read as {read_as}, so the format may be wrong"
                rest = f"No {doubt}" if hint else f"no {doubt}: --format names one, {OTHER_LINES}"
            rest = f"{advice}; {rest}" if advice else rest
            raise InputError(
                f"{chunk.where(origin)}: {reason}{shown}", f"{hint}. {rest}" if hint else rest
            )
        self.keep(chunk.source, bad_rows)

    @property
    def is_keeping(self) -> bool:
        return self.path is not None

    def keep(self, source: str, rows: list[BadRow]) -> None:
        records = ((source, row.origin.line, row.reason, row.origin.text) for row in rows)
        csv.writer(self._opened()).writerows(records)
        self.count += len(rows)

    def part(self) -> "Rejects":
        """Return a separate collection, for rows that may yet turn out not to be bad."""
        return Rejects(None, self._scratch)

    def append(self, part: "Rejects") -> None:
        if part._pending is not None:
            part._pending.seek(0)
            shutil.copyfileobj(part._pending, self._opened())
            self.count += part.count

    def _opened(self) -> IO[str]:
        if self._pending is None:
            self._pending = tempfile.TemporaryFile(  # noqa: SIM115 - see clear()
                "w+", encoding="utf-8", errors="backslashreplace", newline="", dir=self._scratch
            )
        return self._pending

    def save(self) -> None:
        """Append the bad rows to their file. Call it before the commit, so a crash loses none."""
        if self.path is None or self._pending is None:
            return
        self._pending.seek(0)
        try:
            with self.path.open("a", encoding="utf-8", newline="") as file:
                if not self.path.is_file() or file.tell() == 0:
                    file.write(_HEADER)
                shutil.copyfileobj(self._pending, file)
                file.flush()
                if self.path.is_file():
                    sync_file(file.fileno())
                    sync_directory(self.path.absolute().parent)
        except OSError as error:
            raise InputError(
                f"cannot write the bad rows to {self.path}: {error.strerror}"
            ) from error

    def clear(self) -> None:
        if self._pending is not None:
            self._pending.close()
        self._pending, self.count = None, 0


class IgnoredRejects(Rejects):
    """Discards the bad rows of input that is read a second time."""

    def add(self, chunk: Chunk, read_as: str | None = None) -> None:
        pass


def _check_target(path: Path) -> None:
    if path.is_dir() or not path.absolute().parent.is_dir():
        raise UsageError(f"--rejects cannot be {path}", "name a file in a directory that exists")
    if path.is_file():
        with path.open("rb") as file:
            if file.read(len(_HEADER)) not in (b"", _HEADER.encode()):
                raise UsageError(
                    f"{path} exists, and is not a file of rejected rows",
                    "give --rejects another name",
                )
