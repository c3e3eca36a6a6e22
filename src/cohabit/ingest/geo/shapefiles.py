"""The files that together are a shapefile."""

import codecs
import re
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path, PurePosixPath
from typing import TypeVar

from cohabit.common.units import MIB
from cohabit.errors import InputError
from cohabit.ingest.sources import InputFile
from cohabit.ingest.urls import RemoteFile

File = TypeVar("File", InputFile, RemoteFile)

_PARTS = (".shx", ".dbf", ".prj", ".cpg")
_DBF_HEADER = (4, 8), (8, 10), (10, 12)
_OWN_DATA = re.compile(r"\.(shp|csv|tsv|\w*json\w*|\w*parquet|gpkg|zip|gz|xlsx)$", re.IGNORECASE)
_NOTES = re.compile(r"readme|licen[cs]e|copying|version", re.IGNORECASE)


def is_main(source: InputFile | RemoteFile) -> bool:
    return source.name.lower().endswith(".shp")


def gathered(sources: Sequence[InputFile]) -> list[InputFile]:
    """Attach its parts to each shapefile, and drop the indexes and notes that come with one."""
    by_name = {source.name.lower(): source for source in sources}
    return [
        replace(each, parts=each.parts or _parts(each, by_name)) if is_main(each) else each
        for each in _without_extras(sources)
    ]


def bundled(files: Sequence[RemoteFile]) -> list[list[RemoteFile]]:
    """Group remote files into those that one machine has to read together, as a shapefile's."""
    by_name = {file.name.lower(): file for file in files}

    def parts(main: RemoteFile) -> list[RemoteFile]:
        wanted = (main.name[:-4].lower() + ending for ending in _PARTS)
        return [by_name[name] for name in wanted if name in by_name]

    return [[each, *parts(each)] if is_main(each) else [each] for each in _without_extras(files)]


def _without_extras(sources: Sequence[File]) -> list[File]:
    stems = tuple(source.name[:-3].lower() for source in sources if is_main(source))

    def is_extra(name: str) -> bool:
        is_note = _NOTES.match(PurePosixPath(name.replace(":", "/")).name)
        is_beside = bool(stems) and bool(is_note or name.lower().startswith(stems))
        return is_beside and not _OWN_DATA.search(name)

    return [source for source in sources if not is_extra(source.name)]


def check_whole(source: InputFile) -> None:
    """Refuse a shapefile with a part missing or cut short, which GDAL would read as empty."""
    if missing := [ending for ending in (".shx", ".dbf") if ending not in source.parts]:
        raise InputError(
            f"{source.name} comes without its {missing[0]} file",
            "put it beside the .shp file, or load a zip of them all",
        )
    counts = []
    for ending, part in {".shp": source, **source.parts}.items():
        with part.open() as stream:
            head = stream.read(100)
            size = len(head) + sum(map(len, iter(partial(stream.read, MIB), b"")))
        wanted = 0
        if ending in (".shp", ".shx"):
            wanted = max(100, 2 * int.from_bytes(head[24:28], "big"))
            if ending == ".shx":
                counts.append((size - 100) // 8)
        elif ending == ".dbf":
            rows, start, width = (int.from_bytes(head[a:b], "little") for a, b in _DBF_HEADER)
            wanted = max(32, start + rows * width)
            counts.append(rows)
        if size < wanted:
            raise InputError(f"{part.name} is cut short: it has {size:,} of {wanted:,} bytes")
    if counts[0] != counts[1]:
        raise InputError(f"{source.name} has {counts[0]:,} shapes, but {counts[1]:,} rows")


def guessed_encoding(source: InputFile) -> str | None:
    """Guess a shapefile's encoding, or return None if it names its own, which GDAL follows."""
    if ".cpg" in source.parts:
        return None
    with source.parts[".dbf"].open() as stream:
        head, decoder = stream.read(32), codecs.getincrementaldecoder("utf-8")()
        fields = stream.read(max(0, int.from_bytes(head[8:10], "little") - 32))
        try:
            for start in range(0, len(fields) - 31, 32):
                fields[start : start + 11].partition(b"\0")[0].decode()
            while data := stream.read(MIB):
                decoder.decode(data)
        except UnicodeDecodeError:
            return None if head[29] else "cp1252"
    return "utf-8"


def _parts(main: InputFile, by_name: dict[str, InputFile]) -> dict[str, InputFile]:
    found = {}
    for ending in _PARTS:
        if part := by_name.get(main.name[:-4].lower() + ending):
            found[ending] = part
        elif main.path is not None:
            beside = map(main.path.with_suffix, (ending, ending.upper()))
            for path in filter(Path.is_file, beside):
                found[ending] = InputFile(str(path), partial(path.open, "rb"), path=path)  # type: ignore[arg-type]
    return found
