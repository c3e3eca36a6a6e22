"""Text that takes a known number of a terminal's columns."""

import unicodedata
from collections.abc import Iterable, Sequence

NARROWEST = 24
"""Below this width no chart is worth drawing."""

BOLD, FAINT, BLUE = "1", "2", "38;5;33"


def width_of(text: str) -> int:
    return len(text) if text.isascii() else sum(map(_width, text))


def fitted(text: str, width: int) -> str:
    """Shorten text to `width` in its middle, as conditions and URLs tend to differ at the ends."""
    if width_of(text) <= width:
        return text
    start = _start(text, width // 2)
    return f"{start}…{_start(text[::-1], width - 1 - width_of(start))[::-1]}"


def padded(text: str, width: int) -> str:
    text = fitted(text, width)
    return text + " " * (width - width_of(text))


def wrapped(sentences: Iterable[str], width: int) -> list[str]:
    return [line for sentence in sentences for line in filled(sentence.split(" "), width)]


def filled(pieces: Iterable[str], width: int) -> list[str]:
    """Fill lines of at most `width` columns, breaking only between pieces."""
    lines: list[str] = []
    for piece in pieces:
        if lines and width_of(lines[-1]) + 1 + width_of(piece) <= width:
            lines[-1] += f" {piece}"
        else:
            lines.append(fitted(piece, width))
    return lines


def aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    """Format rows of numbers as lines of equal width, with the columns aligned right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.rjust, row, widths)) for row in rows]


def bar(share: float, width: int, colour: bool) -> str:
    """Draw a bar padded to `width`, at least an eighth of a cell long for any share above zero."""
    eighths = max(round(share * width * 8), 1) if share else 0
    drawn = "█" * (eighths // 8) + " ▏▎▍▌▋▊▉"[eighths % 8].strip()
    return styled(drawn, BLUE, colour) + " " * (width - len(drawn))


def styled(text: str, style: str, colour: bool) -> str:
    return f"\x1b[{style}m{text}\x1b[0m" if colour and text else text


def screen(title: str, body: Sequence[str], notes: Sequence[str], width: int, colour: bool) -> str:
    """Join a title, body and notes. The title and notes are wrapped; the body must fit already."""
    heading = [styled(line, BOLD, colour) for line in wrapped([title], width)]
    ending = [styled(line, FAINT, colour) for line in wrapped(notes, width)]
    parts = (part for part in (heading, body, ending) if part)
    return "\n\n".join("\n".join(line.rstrip(" ") for line in part) for part in parts)


def _start(text: str, width: int) -> str:
    for at, character in enumerate(text):
        width -= _width(character)
        if width < 0:
            return text[:at]
    return text


def _width(character: str) -> int:
    # This mark makes the character before it an emoji, which takes a second column.
    if character == "\ufe0f":
        return 1
    if unicodedata.category(character) in ("Mn", "Me", "Cf"):
        return 0
    return 2 if unicodedata.east_asian_width(character) in "WF" else 1
