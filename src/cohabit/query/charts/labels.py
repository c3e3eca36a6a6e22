"""Values and notes as the text that both a terminal and a page show."""

import unicodedata
from datetime import timedelta

import pyarrow as pa

from cohabit.common.units import counted

_LONGEST = 300
_UNSAFE = ("Cc", "Cf", "Cs", "Zl", "Zp")
# Persian and emoji are spelled with these, and they steer nothing.
_JOINERS = "\u200c\u200d"


def texts(values: pa.Array | pa.ChunkedArray) -> list[str | None]:
    """Convert values of any type to text, in full, so that different values stay different."""
    try:
        spelled: list[str | None] = values.cast(pa.string()).to_pylist()
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        return [str(value) if value.is_valid else None for value in values]
    if pa.types.is_duration(values.type):
        return [text and text + values.type.unit for text in spelled]
    return spelled


def label(text: str | None) -> str:
    """Fit text on one visible line, escaping characters that control a terminal or reorder text."""
    if not text:
        return "(null)" if text is None else "(empty)"
    if len(text) > _LONGEST:
        text = f"{text[: _LONGEST // 2]}…{text[-_LONGEST // 2 :]}"
    return "".join(
        ascii(c)[1:-1] if unicodedata.category(c) in _UNSAFE and c not in _JOINERS else c
        for c in text
    )


def duration(time: timedelta | None) -> str:
    """Format a duration in its two largest units."""
    if time is None:
        return "-"
    seconds = time.total_seconds()
    if 0 < seconds < 0.9995:
        return f"{seconds * 1000:.3g}ms"
    if seconds < 9.95:
        return f"{seconds:.2g}s"
    minutes, seconds = divmod(round(seconds), 60)
    hours, minutes = divmod(minutes, 60)
    days, hours = divmod(hours, 24)
    parts = [(days, "d"), (hours, "h"), (minutes, "m"), (seconds, "s")]
    first = next(at for at, (count, _) in enumerate(parts) if count)
    return " ".join(f"{count}{unit}" for count, unit in parts[first : first + 2] if count)


def left_out(*omissions: tuple[int, str]) -> list[str]:
    """Return a note that counts what is not shown, or no note if all counts are 0."""
    parts = [counted(count, noun) for count, noun in omissions if count > 0]
    if not parts:
        return []
    return [f"Left out: {', '.join(parts)}. A CSV or Parquet output has them all."]
