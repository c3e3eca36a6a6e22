"""Finds the reading of one text column from all of its chunks.

Each chunk strikes out the readings that do not fit it. If that changes how rows that were handed
on should have been read, the load reads its input again; so no sample ever decides a type.
"""

import threading
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cohabit.common import arrays, names
from cohabit.common.column_types import is_number, only
from cohabit.errors import InputError
from cohabit.ingest.chunk import Chunk, Literal
from cohabit.ingest.type_evidence import ColumnEvidence
from cohabit.ingest.values import numbers
from cohabit.ingest.values.candidates import BOOLEAN, DECIMAL, FLOAT, INTEGER
from cohabit.ingest.values.reading import OPPOSITES, TEXT, Reading, Rival

USUAL_NULLS = [
    "NA",
    "N/A",
    "n/a",
    "#N/A",
    "NULL",
    "null",
    "NaN",
    "nan",
    "None",
    r"\N",
    "NaT",
    "<NA>",
    "<nil>",
]

_PROBED = 64
_MARKS = {".", ","}
_NOT_FOR = {
    Literal.ANY: (),
    Literal.STRING: (INTEGER, FLOAT, DECIMAL, BOOLEAN),
    Literal.FRACTION: (INTEGER,),
}


@dataclass(frozen=True)
class Example:
    """A value for a message. Finding its line is slow, so that waits until it is needed."""

    chunk: Chunk
    row: int
    value: str

    def where(self) -> str:
        return self.chunk.where(self.chunk.origins([self.row])[0])


class Inference:
    """Finds one column's reading, from chunks that may come from any thread in any order.

    A column that has `TEXT` among its readings takes any value. Any other column takes the
    reading that fits most of its values, and the rest are bad rows.
    """

    def __init__(self, name: str, readings: list[Reading], nulls: list[str] | None) -> None:
        self.name = name
        self.is_open = readings[-1] is TEXT
        self.usual_nulls_seen: set[str] = set()
        """Which of `USUAL_NULLS` the column holds, if the user named no others."""
        self.first_fraction: Example | None = None
        self.made_text_by: Example | None = None
        self.settled: tuple[Example, str] | None = None
        """An ambiguous value, with the spelling that the table's earlier input has given it."""
        self._candidates = self._readings = readings
        self._nulls = nulls
        self._lock = threading.Lock()
        self._used: set[Reading] = set()
        self._has_values = False
        self._doubts: dict[Rival, Example] = {}
        self._refuted: set[Rival] = set()

    @property
    def reading(self) -> Reading:
        return self._readings[0]

    @property
    def changes_text(self) -> bool:
        """Whether text from a format that has types must be read too."""
        return not self.is_open or self._nulls is not None

    @property
    def is_stale(self) -> bool:
        """Whether some rows were handed on under a reading that has since been struck out."""
        with self._lock:
            return bool(self._used - {self.reading})

    def read(self, text: pa.Array, literal: Literal, chunk: Chunk) -> tuple[pa.Array, pa.Array]:
        """Return the typed values, with a null for each misfit, and the text that they are of."""
        if self._nulls is not None:
            text = only(text, pc.invert(pc.is_in(text, pa.array(self._nulls, pa.string()))))
        if text.null_count == len(text):
            return pa.nulls(len(text)), text
        if self.is_open and literal is Literal.TEXT:
            return text, text
        if self.is_open:
            self._strike(lambda reading: reading.kind in _NOT_FOR[literal])
        elif literal is Literal.FRACTION:
            # A format's own numbers have a decimal point, whether or not the type holds them.
            self._strike(lambda reading: reading.spelling == ",")
        reading = self.reading
        if self.is_open and reading is not TEXT and not self._has_values:
            self._strike_by_outlines(text)
        is_hopeless = reading is TEXT or reading is not self.reading
        values = None if is_hopeless else _if_all_fit(reading, text)
        if values is None and reading is not TEXT:
            cleaned = self._cleaned(text)
            if cleaned.null_count == len(text):
                self._note(reading, has_values=False)
                return pa.nulls(len(text)), cleaned
            reading, values = (
                self._first_fit(cleaned, chunk) if self.is_open else self._best_fit(cleaned)
            )
            text = text if reading is TEXT else cleaned
        self._note(reading, has_values=reading is not TEXT)
        if reading is TEXT:
            if literal is Literal.ANY and self._nulls is None:
                self._find_usual_nulls(text)
            return text, text
        self._check_rival(reading, text, values, chunk)
        if reading.kind == FLOAT and self.first_fraction is None:
            self.first_fraction = _first_misfit(text, numbers.whole_numbers(text), chunk)
        return values, text

    @property
    def proven_spelling(self) -> str | None:
        """The spelling that this column shows its file to have."""
        rival = self.reading.rival
        is_proven = self._has_values and (rival is None or rival in self._refuted)
        return self.reading.spelling if is_proven else None

    def settle(self, proven: set[str], remembered: Collection[str]) -> None:
        """Choose the reading once all chunks are read. `is_stale` then says whether to reread.

        All columns together have `proven` some spellings, and the table has `remembered` others.
        """
        if self.is_open and self._used and not self._has_values:
            self._readings = [TEXT]
        if proven & _MARKS == {","} and self.reading.spelling == "." and self._doubt():
            self._strike(lambda reading: reading.spelling == ".")
        own, rival, example = self.reading.spelling, self.reading.rival, self._ambiguity(proven)
        if own is None or rival is None or example is None:
            return
        # Earlier input only settles what would be refused, and only if nothing speaks against it.
        shown = {each.spelling for each in self._candidates if each.rival in self._refuted}
        known = {own, OPPOSITES[own]} & {*remembered, *proven, *shown}
        if len(known) == 1 and known <= set(remembered):
            self.settled = example, known.pop()
            if self.settled[1] == own:
                self._refuted.add(rival)
            else:
                self._strike(lambda reading: reading.spelling == own)

    def restart(self) -> None:
        self._used.clear()

    def evidence(self) -> ColumnEvidence:
        numbered = list(enumerate(self._candidates))
        return ColumnEvidence(
            frozenset(number for number, reading in numbered if reading not in self._readings),
            frozenset(number for number, reading in numbered if reading.rival in self._refuted),
            self._has_values,
        )

    def learn(self, evidence: ColumnEvidence) -> None:
        struck = [self._candidates[number] for number in evidence.struck]
        self._strike(lambda reading: reading in struck)
        rivals = (self._candidates[number].rival for number in evidence.rivals_refuted)
        self._refuted.update(rival for rival in rivals if rival is not None)
        self._has_values |= evidence.has_values

    def check_unambiguous(self, proven: set[str]) -> None:
        rival, example = self.reading.rival, self._ambiguity(proven)
        if rival is None or example is None:
            return
        value, name = names.show(example.value), names.show(self.name)
        raise InputError(
            f"{example.where()}: {value} in column {name} {rival.question}", rival.hint
        )

    def _ambiguity(self, proven: set[str]) -> Example | None:
        """Return a value that has two meanings, unless the other columns show which."""
        example, marks = self._doubt(), proven & _MARKS
        if example is None or marks == {self.reading.spelling}:
            return None
        is_far_fetched = self.reading.rival is numbers.POINT_AS_THOUSANDS and not (
            marks or example.chunk.points_may_group
        )
        return None if is_far_fetched else example

    def _doubt(self) -> Example | None:
        rival = self.reading.rival
        return None if rival is None or rival in self._refuted else self._doubts.get(rival)

    def _note(self, reading: Reading, *, has_values: bool) -> None:
        with self._lock:
            if has_values or self.is_open:
                self._used.add(reading)
            self._has_values |= has_values

    def _strike(self, is_unfit: Callable[[Reading], bool]) -> None:
        with self._lock:
            self._readings = [
                each for each in self._readings if not is_unfit(each)
            ] or self._readings

    def _strike_by_outlines(self, text: pa.Array) -> None:
        """Strike out the readings whose outline none of the first values has."""
        # Arrow compiles a pattern at each call, so trying all readings takes 25 ms for a column.
        probe = set(map(str.strip, text.drop_null()[:_PROBED].to_pylist()))
        probe -= {"", *(USUAL_NULLS if self._nulls is None else self._nulls)}
        outlines = {each.outline for each in self._readings if each.outline and probe}
        absent = {outline for outline in outlines if not any(map(outline.match, probe))}
        self._strike(lambda reading: reading.outline in absent)

    def _cleaned(self, text: pa.Array) -> pa.Array:
        text = pc.utf8_trim_whitespace(text)
        nulls = USUAL_NULLS if self._nulls is None else self._nulls
        if self._nulls is None:
            self._find_usual_nulls(text)
        return only(text, pc.invert(pc.is_in(text, pa.array(["", *nulls]))))

    def _find_usual_nulls(self, text: pa.Array) -> None:
        lengths = np.diff(arrays.offsets_and_bytes(text)[0])
        if ((lengths >= 2) & (lengths <= 5)).any():
            found = text.filter(pc.is_in(text, pa.array(USUAL_NULLS)))
            self.usual_nulls_seen.update(found.unique().to_pylist())

    def _first_fit(self, text: pa.Array, chunk: Chunk) -> tuple[Reading, pa.Array]:
        tried = self._readings
        for reading in tried:
            if (values := _if_all_fit(reading, text)) is not None:
                break
            self._strike(lambda other: other is reading)  # noqa: B023 - called at once
        if reading is TEXT and self.made_text_by is None:
            self._explain_text(tried[:-1], text, chunk)
        return reading, values

    def _explain_text(self, tried: list[Reading], text: pa.Array, chunk: Chunk) -> None:
        """Remember the value that spoiled a column of numbers or times."""
        probe = text.drop_null()[:_PROBED]
        if not tried:
            return
        best = min(tried, key=lambda reading: reading.parse(probe).null_count)
        if self._has_values or best.parse(probe).null_count * 2 <= len(probe):
            self.made_text_by = _first_misfit(text, best.parse(text), chunk)

    def _best_fit(self, text: pa.Array) -> tuple[Reading, pa.Array]:
        tried, results = self._readings, []
        for reading in tried:
            results.append(reading.parse(text))
            if results[-1].null_count == text.null_count:
                break
        best = min(range(len(results)), key=lambda index: results[index].null_count)
        self._strike(lambda reading: reading in tried[:best])
        return tried[best], results[best]

    def _check_rival(
        self, reading: Reading, text: pa.Array, values: pa.Array, chunk: Chunk
    ) -> None:
        rival = reading.rival
        has_no_point = rival is numbers.POINT_AS_THOUSANDS and reading.kind == INTEGER
        if rival is None or rival in self._refuted or has_no_point:
            return
        for rows in (_PROBED, len(text)):
            others = rival.parse(text[:rows])
            if pc.and_(others.is_null(), values[:rows].is_valid()).true_count:
                self._refuted.add(rival)
                return
        if rival not in self._doubts:
            ours = values.cast(pa.float64(), safe=False) if is_number(values.type) else values
            same = only(ours, pc.equal(ours, others))
            if example := _first_misfit(only(text, values.is_valid()), same, chunk):
                self._doubts.setdefault(rival, example)


def _if_all_fit(reading: Reading, text: pa.Array) -> pa.Array | None:
    for part in (text[:_PROBED], text) if len(text) > _PROBED else (text,):
        values = reading.parse(part)
        if values.null_count > part.null_count:
            return None
    return values


def _first_misfit(text: pa.Array, values: pa.Array, chunk: Chunk) -> Example | None:
    rows = np.flatnonzero(arrays.valid(text) & ~arrays.valid(values))
    return Example(replace(chunk), int(rows[0]), text[rows[0]].as_py()) if len(rows) else None
