"""A program that was written against a release keeps working."""

from pathlib import Path

import public_interface

PINNED = Path(__file__).parent / "fixtures" / "public-interface.txt"


def test_nothing_public_has_gone_or_changed():
    """A line of the pinned file is never removed."""
    assert set(PINNED.read_text().splitlines()) - set(public_interface.lines()) == set()


def test_all_that_is_public_is_pinned():
    assert set(public_interface.lines()) - set(PINNED.read_text().splitlines()) == set()
