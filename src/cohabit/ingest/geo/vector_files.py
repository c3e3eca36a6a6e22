"""Reads Shapefile and GeoPackage, through GDAL."""

import shutil
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyogrio

from cohabit.common import crs, names
from cohabit.common.feedback import notice
from cohabit.errors import InputError, UsageError
from cohabit.ingest.chunk import Chunk, Job, Literal
from cohabit.ingest.formats.columnar import frame_jobs, no_rows
from cohabit.ingest.geo import shapefiles
from cohabit.ingest.geo.metadata import GeometryMetadata
from cohabit.ingest.options import ReadOptions
from cohabit.ingest.sources import InputFile

_BATCH_ROWS = 16 * 1024
_PLAIN_IDS = ("", "fid", "ogc_fid")
_GDAL_ERRORS = pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError, UnicodeError


def vector_ending(source: InputFile, head: bytes) -> str | None:
    """Return the ending of a Shapefile or GeoPackage, or None for any other file."""
    # GDAL gets only these two formats, as some of its others can name further files.
    if shapefiles.is_main(source):
        return ".shp"
    return ".gpkg" if head.startswith(b"SQLite format 3\0") else None


class VectorReader:
    """Reads one layer of a Shapefile or GeoPackage."""

    def __init__(self, source: InputFile, ending: str, options: ReadOptions) -> None:
        self._source, self._ending = source, ending
        self._encoding = None
        if ending == ".shp":
            shapefiles.check_whole(source)
            self._encoding = options.encoding or shapefiles.guessed_encoding(source)
            if self._encoding == "cp1252" and options.encoding is None:
                notice(f"{source.name} is read as Windows-1252; --encoding names another code page")
        with self._staged() as path:
            self.layer = self._chosen(path, options.layer)
            info = pyogrio.read_info(path, self.layer, self._encoding, force_feature_count=True)
        self._rows = max(1, info["features"])
        self._id = info["fid_column"] if names.fold(info["fid_column"]) not in _PLAIN_IDS else None
        if self._id in list(info["fields"]):
            self._id = None
        kinds = zip(info["fields"], info["ogr_types"], strict=True)
        self._times = {name: Literal.STRING for name, kind in kinds if kind == "OFTDateTime"}
        column = names.distinct([*info["fields"], info["geometry_name"] or "geometry"])[-1]
        self.declared = GeometryMetadata(column, crs.parsed(info["crs"]) if info["crs"] else None)

    def jobs(self, size: int) -> Iterator[Job]:
        def with_times(job: Job) -> Iterator[Chunk]:
            return (replace(chunk, untyped=dict(self._times)) for chunk in job())

        return (partial(with_times, job) for job in frame_jobs(self._batches(), size / self._rows))

    def _batches(self) -> Iterator[pa.RecordBatch]:
        options = {"batch_size": _BATCH_ROWS, "return_fids": bool(self._id), "use_pyarrow": True}
        # GDAL would take a time with no zone as UTC, and one that is no time as 1970.
        options["datetime_as_string"] = True
        with (
            self._staged() as path,
            pyogrio.open_arrow(path, self.layer, self._encoding, **options) as (_, reader),
        ):
            columns = [*reader.schema.names[:-1], self.declared.column]
            columns[0] = self._id or columns[0]
            yield no_rows(reader.schema).rename_columns(columns)
            for batch in reader:
                batch.validate(full=True)
                yield batch.rename_columns(columns)

    def _chosen(self, path: Path, wanted: str | None) -> Any:
        layers = [name for name, kind in pyogrio.list_layers(path) if kind is not None]
        if not layers:
            raise InputError(f"{self._source.name} has no layer of shapes")
        if self._ending != ".gpkg":
            return layers[0]
        if wanted is None and len(layers) > 1:
            raise UsageError(
                f"{self._source.name} has the layers {names.listing(layers)}",
                "name one with --layer",
            )
        return names.resolve(wanted or layers[0], layers, "layer", self._source.name)

    @contextmanager
    def _staged(self) -> Iterator[Path]:
        """Yield the file's path under a plain temporary name, as GDAL reads meanings into some."""
        with tempfile.TemporaryDirectory(prefix="cohabit-") as directory:
            path = Path(directory, "input")
            for ending, part in {self._ending: self._source, **self._source.parts}.items():
                _stage(part, path.with_suffix(ending))
            try:
                with warnings.catch_warnings(record=True) as warned:
                    warnings.simplefilter("always", RuntimeWarning)
                    yield path.with_suffix(self._ending)
            except _GDAL_ERRORS as error:
                cause = str(error).replace(str(path), "its ").partition("; It might help")[0]
                raise InputError(f"cannot read {self._source.name}: {cause}") from error
        for message in list(dict.fromkeys(str(each.message) for each in warned))[:5]:
            notice(f"{self._source.name}: {message}")


def _stage(source: InputFile, path: Path) -> None:
    if source.path is not None:
        path.symlink_to(source.path.absolute())
        return
    with source.open() as stream, path.open("xb") as copy:
        shutil.copyfileobj(stream, copy)
