"""Finds a text file's encoding: from its mark, from its bytes, or not at all."""

import codecs
import re

from cohabit.common import names
from cohabit.common.feedback import notice
from cohabit.errors import InputError

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
_WESTERN_LETTERS = "àáâãäåæçèéêëìíîïñòóôõöøùúûüßœÀÁÂÃÄÅÆÇÈÉÊËÌÍÎÏÑÒÓÔÕÖØÙÚÛÜ"
_WESTERN_SIGNS = "€£¥¢§©®°±²³µ·¼½¾×«»¡¿ªº…•™\u00a0\u2013\u2014\u2018\u2019\u201c\u201d\u201e"  # noqa: RUF001
_NOT_WESTERN = re.compile(
    f"[^\\x00-\\x7f{_WESTERN_LETTERS}{_WESTERN_SIGNS}]"
    # Another script read as Windows-1252 gives runs of accents, or signs inside words.
    f"|[{_WESTERN_LETTERS}]{{3}}|[^\\x00-\\x7f]{{4}}|[£¥¢§©®±²³¼½¾×¡¿ªº][a-z]"  # noqa: RUF001
    f"|[a-z][£¥¢§¡¿][^\\W\\d]|[a-z][{_WESTERN_LETTERS[28:]}]"
)
_UTF8_SEQUENCE = re.compile(rb"[\xc2-\xdf][\x80-\xbf]|[\xe0-\xef][\x80-\xbf]{2}")


def marked_encoding(head: bytes, given: str | None) -> str | None:
    """Return the encoding that the user or a file's first bytes give, or None if neither does."""
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    # Text with line ends and delimiters in it has zero bytes only if its code units are wide.
    even, odd = head[0:512:2].count(0), head[1:512:2].count(0)
    wide = "utf-16-le" if odd > even else "utf-16-be"
    if given is not None:
        return {"utf-16": wide, "utf-8-sig": "utf-8"}.get(codecs.lookup(given).name, given)
    return wide if abs(odd - even) > len(head[:512]) // 4 else None


def legacy_encoding(source: str, sample: bytes, line: int, follows_utf8: bool) -> str:
    """Guess the encoding of a file that is not UTF-8, from a sample at its first bad line.

    Code pages cannot be told apart for certain. Only text that looks Western European is read,
    and never silently.
    """
    text = sample.decode("cp1252", errors="replace")
    if follows_utf8 or _UTF8_SEQUENCE.search(sample) or _NOT_WESTERN.search(text):
        return "utf-8"
    word = re.search(r"(?<!\w)\w*[^\x00-\x7f]\w*", text)
    notice(
        f"{source}, line {line}: not UTF-8, so read as Windows-1252, which gives"
        f" {names.show(word[0] if word else '')}; --encoding names another code page"
    )
    return "cp1252"


def is_binary(head: str) -> bool:
    """Tell whether a file's start has too many control characters to be text."""
    # The zeros that a crash leaves in a log do not count.
    sample = re.sub("(?m)^\0{4,}|\0{64,}", "", head[:65536])[:4096]
    return len(re.findall("[\0-\x08\x0e-\x19]", sample)) > max(4, len(sample) // 25)


def not_text(source: str) -> InputError:
    return InputError(
        f"{source} is neither text nor a format that Cohabit reads",
        "it reads CSV, JSON, logs, Parquet, Arrow IPC, ORC, Avro and xlsx, plain or compressed;"
        " with --spatial also Shapefile and GeoPackage",
    )
