"""Time zones as people write them, and as Arrow and DuckDB take them."""

import re
from datetime import UTC, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo, available_timezones

from cohabit.common import names
from cohabit.errors import UsageError


def zone_named(option: str, name: object) -> tzinfo:
    """Parse a zone's name or offset. `UTC+8` is eight hours ahead, and not behind as in POSIX."""
    text = name_of(name) if isinstance(name, tzinfo) else str(name).strip()
    if text.upper() in ("UTC", "GMT", "Z"):
        return UTC
    if match := re.fullmatch(r"(?:UTC|GMT)?([-+])([01]?\d|2[0-3])(?::?([0-5]\d))?", text.upper()):
        offset = timedelta(hours=int(match[2]), minutes=int(match[3] or 0))
        return timezone(offset if match[1] == "+" else -offset)
    try:
        return ZoneInfo(text)
    except (KeyError, ValueError, OSError):
        known = sorted(available_timezones())
    if found := names.find(text, known):
        return ZoneInfo(found)
    hint = names.near_miss(text, known) or "give a name such as Europe/Paris, or an offset: +05:30"
    raise UsageError(f"{option}: there is no time zone {names.show(text)}", hint)


def name_of(zone: tzinfo) -> str:
    """Return a zone's name, or its offset as in +05:30. An offset's own name, like CST, is none."""
    if not isinstance(zone, timezone):
        return str(zone)
    return str(timezone(zone.utcoffset(None))).removeprefix("UTC") or "UTC"
