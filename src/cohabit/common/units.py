"""Sizes, durations and counts as people write them."""

import re
from collections.abc import Iterable
from datetime import timedelta
from decimal import Decimal
from fractions import Fraction

from cohabit.errors import UsageError

KIB = 1 << 10
MIB = 1 << 20

NANOSECONDS = {"ns": 1, "us": 10**3, "ms": 10**6, "s": 10**9}
TICKS_A_SECOND = {unit: 10**9 // nanoseconds for unit, nanoseconds in NANOSECONDS.items()}

_DURATION_NANOSECONDS = {
    spelling: nanoseconds
    for spellings, nanoseconds in [
        ("ns nanosecond nanoseconds", 1),
        ("us microsecond microseconds", 10**3),
        ("ms millisecond milliseconds", 10**6),
        ("s sec secs second seconds", 10**9),
        ("m min mins minute minutes", 60 * 10**9),
        ("h hr hrs hour hours", 3600 * 10**9),
        ("d day days", 86_400 * 10**9),
        ("w week weeks", 7 * 86_400 * 10**9),
    ]
    for spelling in spellings.split()
}
_METRES = {
    spelling: Fraction(metres)
    for spellings, metres in [
        ("mm", "0.001"),
        ("cm", "0.01"),
        ("m metre metres meter meters", "1"),
        ("km kilometre kilometres kilometer kilometers", "1000"),
        ("ft foot feet", "0.3048"),
        ("yd yard yards", "0.9144"),
        ("mi mile miles", "1609.344"),
        ("nmi", "1852"),
    ]
    for spelling in spellings.split()
}
_QUANTITY = r"\s*(\d+(?:\.\d+)?)\s*([a-z]+)\s*+"
_NUMBER = r"(-?\d{1,20}(?:\.\d{1,20})?)"
_ISO_DURATION = re.compile(
    rf"p(?:0y)?(?:0m)?(?:{_NUMBER}w)?(?:{_NUMBER}d)?"
    rf"(?:t(?:{_NUMBER}h)?(?:{_NUMBER}m)?(?:{_NUMBER}s)?)?(?<![pt])",
    re.IGNORECASE,
)
_CLOCK_DURATION = re.compile(
    rf"(?:{_NUMBER} days?,? )?([-+]?)(\d{{1,20}}):([0-5]\d):([0-5]\d(?:\.\d{{1,20}})?)",
    re.IGNORECASE,
)
_DURATION_OPTION = re.compile(r"\b(?:gap|within|max_length)\s*(?::=|=>)\s*'([^']*)'", re.IGNORECASE)


def parse_nanoseconds(duration: str | timedelta, what: str = "the gap") -> int:
    nanoseconds = nanoseconds_of(duration)
    if nanoseconds is None or nanoseconds <= 0:
        raise UsageError(
            f"{what} {duration!r} is not a positive duration",
            "give a number and a unit, such as 30m, 90s, 1h30m or 2d",
        )
    return nanoseconds


def parse_retention(keep: str | timedelta) -> timedelta:
    nanoseconds = 0 if keep == "0" else nanoseconds_of(keep)
    if nanoseconds is None or nanoseconds < 0:
        raise UsageError(
            f"--keep {keep!r} is not a duration", "give a number and a unit, such as 7d or 12h"
        )
    return timedelta(seconds=min(nanoseconds / 10**9, 10**12))


def nanoseconds_of(duration: str | timedelta) -> int | None:
    """Parse a duration such as 1h30m, PT1H30M or 01:30:00, or return None if it is none."""
    if isinstance(duration, timedelta):
        return duration // timedelta(microseconds=1) * 1000
    if not isinstance(duration, str):
        return None
    text = duration.strip()
    if match := _CLOCK_DURATION.fullmatch(text):
        days, mark, *clock = match.groups("0")
        return _sum([(days, "d"), *zip((mark + n for n in clock), "hms", strict=True)])
    sign, text = (-1, text[1:]) if text.startswith("-") else (1, text)
    if match := _ISO_DURATION.fullmatch(text):
        return sign * _sum(zip(match.groups("0"), "wdhms", strict=True))
    if re.fullmatch(f"(?:{_QUANTITY})+", text.lower()):
        _check_unambiguous(text)
        parts = re.findall(_QUANTITY, text.lower())
        if all(unit in _DURATION_NANOSECONDS for _, unit in parts):
            return sign * _sum(parts)
    return None


def _sum(parts: Iterable[tuple[str, str]]) -> int:
    return int(sum(Fraction(number) * _DURATION_NANOSECONDS[unit] for number, unit in parts))


def _check_unambiguous(duration: str) -> None:
    """Refuse a capital M, unless hours before it or seconds after it show that it is minutes."""
    if _ISO_DURATION.fullmatch(duration.strip()):
        return
    parts = re.findall(_QUANTITY, duration, re.IGNORECASE)
    initials = ["", *(unit[0].lower() for _, unit in parts), ""]
    for (number, unit), before, after in zip(parts, initials, initials[2:], strict=False):
        if unit == "M" and before != "h" and after != "s":
            raise UsageError(
                f"the duration {duration!r} is ambiguous, as M may mean minutes or months",
                f"write {number}m for minutes, or give months in days, as in 30d",
            )


def with_minutes(sql: str) -> str:
    """Lower the M in operators' durations, which meant minutes when stored SQL could have it."""
    return _DURATION_OPTION.sub(lambda match: match[0].replace("M", "m"), sql)


def check_durations(sql: str) -> None:
    """Refuse SQL that gives an operator an ambiguous duration."""
    for duration in _DURATION_OPTION.findall(sql):
        _check_unambiguous(duration)


def parse_length(length: str | float) -> tuple[float, bool]:
    """Parse a length into its number, in metres if it has a unit, and whether it has one."""
    pattern = r"\s*((?:\d+\.?\d*|\.\d+)(?:e[-+]?\d{1,2})?)\s*([a-z]*)\s*"
    match = re.fullmatch(pattern, str(length).lower(), re.ASCII)
    if match is None or (match[2] and match[2] not in _METRES):
        raise UsageError(
            f"{length!r} is not a distance",
            "give a number and one of mm, cm, m, km, ft, yd, mi and nmi",
        )
    return float(Fraction(match[1]) * _METRES.get(match[2], 1)), bool(match[2])


def parse_bytes(size: str | int) -> int:
    match = re.fullmatch(r"\s*(\d+(?:\.\d+)?)\s*(?:([kmgtp])(i?))?b?\s*", str(size).lower())
    if match is None:
        raise UsageError(f"{size!r} is not a size", "write it like 500GB or 2TiB")
    number, prefix, binary = match.groups()
    power = "kmgtp".index(prefix) + 1 if prefix else 0
    return min(int(Fraction(number) * (1024 if binary else 1000) ** power), 2**63 - 1)


def format_bytes(size: float) -> str:
    for unit in ("B", "kB", "MB", "GB", "TB"):
        if size < 1000 or unit == "TB":
            break
        size /= 1000
    return f"{size:.0f} B" if unit == "B" else f"{size:.1f} {unit}"


def format_age(seconds: float) -> str:
    units = (("day", 86_400), ("hour", 3600), ("minute", 60), ("second", 1))
    unit, size = next((each for each in units if seconds >= 2 * each[1]), units[-1])
    return counted(int(seconds // size), unit)


def format_chance(share: float | None) -> str:
    """Spell a share as a percentage that is never rounded to 0% or 100%."""
    if share is None or share in (0, 1):
        return "-" if share is None else f"{share:.0%}"
    if share < 0.01:
        return f"{Decimal(f'{100 * share:.2g}'):f}%"
    return f"{min(share, 0.999) if share < 1 else share:.1%}"


def counted(count: int, noun: str) -> str:
    plural = "es" if noun.endswith("ch") else "s"
    return f"{count:,} {noun}{'' if count == 1 else plural}"
