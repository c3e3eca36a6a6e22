"""Text that a person has saved from an editor."""

import codecs


def decoded_text(data: bytes) -> str:
    """UTF-8, or UTF-16 if it has a byte order mark, as Windows writes it."""
    is_wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    return data.decode("utf-16" if is_wide else "utf-8-sig")
