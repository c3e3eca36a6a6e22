"""Converts one column of a load, according to what the table and the user say about it."""

import re
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import types

from cohabit.common import arrays, names
from cohabit.common.arrays import Column
from cohabit.common.column_types import (
    cast,
    cast_or_null,
    describe,
    is_bytes,
    is_number,
    is_text,
    stored_type,
    widen,
)
from cohabit.common.key_kinds import KEY_TYPES, kind_of, to_key, without_nan
from cohabit.errors import InputError
from cohabit.ingest.chunk import Chunk, Literal
from cohabit.ingest.options import ReadOptions, TableConstraints
from cohabit.ingest.values import candidates, epochs, times
from cohabit.ingest.values.inference import Inference
from cohabit.ingest.values.logical import LogicalColumn
from cohabit.ingest.values.reading import COUNTS, Reading, matching


class Converted(NamedTuple):
    """A column's typed values, beside those that it was given."""

    values: Column
    given: Column
    """A row that is null in `values` but not here did not fit."""
    kind: str = ""


class ColumnConverter:
    """Gives one column its type, the same in all chunks of a load."""

    def __init__(self, name: str, options: ReadOptions, expected: TableConstraints) -> None:
        known = names.find(name, expected.schema.names)
        self.name = known or names.find(name, expected.required) or name
        key = names.find(name, expected.key)
        self.is_key = key is not None
        self.is_time = names.find(name, [expected.time] if expected.time else []) is not None
        self.has_small_epochs = False
        self._options = options
        self._given_type = options.column_types.get(names.fold(name))
        self._known_type = expected.schema.field(known).type if known else pa.null()
        self._has_large_integers = names.fold(name) in expected.large_integers
        self._key_kind = None
        if key is not None and expected.key_kinds is not None:
            self._key_kind = expected.key_kinds[expected.key.index(key)]
        held = KEY_TYPES[self._key_kind] if self._key_kind else pa.null()
        self.logical = LogicalColumn(
            expected.schema.field(known) if known else pa.field(self.name, held),
            options.column_fields.get(names.fold(name)),
            is_key=self.is_key,
        )
        self.inference = Inference(self.name, self._readings(), options.null_spellings(name))

    def convert(self, column: Column, literal: Literal | None, chunk: Chunk) -> Converted:
        data_type = stored_type(column.type)
        if literal is None and is_text(data_type) and self.inference.changes_text:
            column, literal = cast(column, data_type), Literal.TEXT
        if self.is_key and literal is Literal.FRACTION:
            literal = Literal.ANY
        if literal is not None:
            values, text = self.inference.read(arrays.contiguous(column), literal, chunk)
            if self.is_key and self.inference.is_open and values.type == pa.float64():
                # The load ends in a refusal, unless a later value makes the key text.
                return Converted(pa.nulls(len(values)), pa.nulls(len(values)))
            self._note_small_epochs(text)
            return Converted(self._as_wanted(values), text, self.inference.reading.kind)
        if column.null_count == len(column) and self._may_be_any_type(data_type):
            return Converted(pa.nulls(len(column)), column)
        if self.is_key or self.is_time or self._given_type is not None:
            return self._typed(arrays.contiguous(cast(column, data_type)), chunk)
        is_repetitive = types.is_dictionary(column.type) and is_text(column.type.value_type)
        values = column if is_repetitive else self._as_known(cast(column, data_type))
        return Converted(values, values)

    def first_of_other_type(
        self, values: Column, given: Column, literal: Literal | None, chunk: Chunk
    ) -> int | None:
        """Find the first row that only text would hold, if the table's column may become text."""
        known = self._known_type
        is_fixed = self.is_key or self.is_time or self._given_type is not None
        if is_fixed or types.is_null(known) or is_bytes(known):
            return None
        wide = widen(known, values.type)
        is_float = wide is not None and types.is_floating(wide)
        fits = arrays.valid(values) & (
            wide is not None and not (is_float and self._has_large_integers)
        )
        if is_float and literal is Literal.STRING:
            fits[_respelled_strings(values, given, chunk)] = False
        elif types.is_temporal(known) and literal is not None:
            is_small = pc.match_substring_regex(given, r"^-?\d{1,7}(\.|$)")
            fits &= ~arrays.mask(pc.fill_null(is_small, False))
        rows = np.flatnonzero(arrays.valid(given) & ~fits)
        return int(rows[0]) if len(rows) else None

    def faults(self, misfits: Column, kind: str) -> list[tuple[str, str]]:
        """Say of each value that did not fit what is wrong with it, and give advice."""
        usual = f"is not {kind}", self.hint(kind)
        if kind not in (times.WALL_TIME, times.INSTANT) or types.is_temporal(misfits.type):
            return [usual] * len(misfits)
        text = arrays.contiguous(misfits.cast(pa.string()))
        null = f"--null {self.name}=VALUE makes such a value null"
        of_unit = (
            "is a count since 1970 in another unit than those around it, or is out of range",
            f"load the rows of each unit by themselves; {null}",
        )
        of_range = "is outside the years 1678 to 2261, which is all that nanoseconds hold", null
        # A value that fits without the others has clashed with their unit.
        fits_alone = arrays.valid(self.inference.reading.parse(text))
        if self.inference.reading.spelling == COUNTS or is_number(misfits.type):
            is_count = fits_alone | arrays.valid(matching(text, r"-?\d{9,}(?:\.\d*)?"))
            return [of_unit if each else usual for each in is_count]
        return [of_range if each else usual for each in fits_alone]

    def hint(self, kind: str) -> str:
        """Return advice on a value that is not of this kind."""
        as_text = f"--type {self.name}=text"
        if kind in (times.WALL_TIME, times.INSTANT, times.DATE):
            return (
                "--time-format gives another spelling, --timezone the zone of times that name none,"
                " and --dst earlier|later settles the hour in which clocks change"
            )
        if self._key_kind is not None and kind != self.logical.kind:
            return (
                f"the group has {self._key_kind} keys; for text keys, run"
                " `cohabit rebucket TABLE --key-type text` first"
            )
        if self.is_key:
            return f"a key is an integer, text, binary or a date; {as_text} keeps it as written"
        return f"{as_text} keeps the column as text, and --null names a spelling of null"

    def _readings(self) -> list[Reading]:
        options, known = self._options, self._known_type
        if self.is_time:
            return candidates.for_times(known, options)
        if self._key_kind is not None:
            given = self._given_type
            if given is not None and kind_of(given) == self._key_kind:
                return candidates.for_given_type(given, known, options)
            return candidates.for_known_type(KEY_TYPES[self._key_kind], options, may_widen=False)
        if self._given_type is not None:
            return candidates.for_given_type(self._given_type, known, options)
        if self.is_key:
            return candidates.for_new_key(options)
        if types.is_null(known):
            return candidates.for_new_column(options)
        return candidates.for_known_type(known, options, may_widen=True)

    def _may_be_any_type(self, data_type: pa.DataType) -> bool:
        """Tell whether an all-null column's type is to be ignored, as pandas makes those float."""
        is_fixed = self._key_kind is not None or not types.is_null(self._known_type)
        is_doubtful = self.is_key and types.is_floating(data_type)
        # Only the values show whether numbers are counts, which have a zone, or spell dates.
        is_doubtful |= self.is_time and is_number(data_type)
        return is_fixed or is_doubtful or types.is_null(data_type)

    def _note_small_epochs(self, given: pa.Array) -> None:
        """Note whether times are numbers below 10^7, whose size does not tell their unit."""
        if self.is_time and self._options.time_format is None:
            sample = given[:16].drop_null().cast(pa.string()).to_pylist()
            is_small = [re.fullmatch(r"-?\d{1,7}(\.\d*)?", value) for value in sample]
            self.has_small_epochs |= bool(sample) and all(is_small)

    def _as_wanted(self, values: pa.Array) -> Column:
        if self.is_key and (kind := self._key_kind or kind_of(values.type)):
            return to_key(values, kind)
        if self._given_type is not None or not types.is_integer(values.type):
            return values
        return self._as_known(values, from_text=True)

    def _as_known(self, values: Column, *, from_text: bool = False) -> Column:
        """Keep the table's type where the batch's differs only by accident."""
        known = self._known_type
        if is_text(known) and (is_number(values.type) or types.is_boolean(values.type)):
            return cast(without_nan(values), known)
        if types.is_integer(known) and (from_text or types.is_floating(values.type)):
            whole = to_key(values, "integer")
            if whole.null_count == values.null_count:
                try:
                    return whole.cast(known)
                except pa.ArrowInvalid:
                    return whole
        return values

    def _typed(self, given: pa.Array, chunk: Chunk) -> Converted:
        wants_time = self.is_time or (self._given_type and types.is_timestamp(self._given_type))
        if wants_time:
            return self._typed_times(without_nan(given), chunk)
        values, kind = given, ""
        if self._given_type is not None:
            given = given if types.is_floating(self._given_type) else without_nan(given)
            values = cast_or_null(given, self._given_type)
            kind = f"of the type {describe(self._given_type)}"
        if not self.is_key:
            return Converted(values, given, kind)
        key_kind = self._key_kind or kind_of(values.type)
        if key_kind is None:
            raise InputError(
                f"{chunk.source}: the key {names.show(self.name)} has the type {values.type}",
                f"a key is an integer, text, binary or a date; --type {self.name}=text converts it",
            )
        article = "an" if key_kind == "integer" else "a"
        return Converted(to_key(values, key_kind), without_nan(given), f"{article} {key_kind} key")

    def _typed_times(self, given: pa.Array, chunk: Chunk) -> Converted:
        known, zone = self._known_type, times.zone_of(self._options)
        wants_wall = types.is_timestamp(known) and known.tz is None
        if is_number(given.type):
            if (digits := _as_digits(given, self._options.time_format)) is not None:
                return self.convert(digits, Literal.TEXT, chunk)
            self._note_small_epochs(given)
            values = times.from_numbers(given, self._options, as_wall=wants_wall)
            return Converted(values, given, times.INSTANT)
        values = given.cast(pa.timestamp("ms")) if types.is_date(given.type) else given
        if not types.is_timestamp(values.type):
            raise InputError(
                f"{chunk.source}: {names.show(self.name)} holds {given.type} values, not times"
            )
        if zone is not None and wants_wall and values.type.tz is not None:
            values = zone.to_wall(values)
        elif zone is not None and not wants_wall and values.type.tz is None:
            values = zone.to_utc(values)
        return Converted(values, given, times.INSTANT)


def _respelled_strings(floats: Column, given: Column, chunk: Chunk) -> list[int]:
    """Find the rows with a JSON string that says more than its number, as "9.30" does."""
    plain = pc.replace_substring_regex(given, r"\.0$", "")
    differs = pc.fill_null(pc.not_equal(floats.cast(pa.string()), plain), False)
    rows = np.flatnonzero(arrays.mask(differs))
    # Beside a string such as "n/a", numbers come as text too. Only their lines tell them apart.
    found = zip(
        rows.tolist(), given.take(rows).to_pylist(), chunk.origins(rows.tolist()), strict=True
    )
    return [row for row, text, line in found if f'"{text}"' in line.text.replace("\\", "")]


def _as_digits(numbers: pa.Array, time_format: str | None) -> pa.Array | None:
    """Return numbers as text if they spell times, as 20240131 does, or else None."""
    if time_format in (*epochs.UNITS, epochs.SERIAL_DAYS):
        return None
    try:
        whole = numbers.cast(pa.int64())
    except pa.ArrowInvalid:
        return None
    is_spelled = "%" in (time_format or "") or times.are_compact(
        times.some_of(whole).cast(pa.string())
    )
    return whole.cast(pa.string()) if is_spelled else None
