"""Turns the version or time that a user names into a commit."""

import re
from datetime import date, datetime, time, timedelta

from cohabit.catalog import files as catalog
from cohabit.catalog.database import Transaction
from cohabit.catalog.versions import Version
from cohabit.common import names
from cohabit.errors import UsageError

AsOf = int | str | date
"""A version, or a time. One with no zone is in this machine's."""


def commit_of(db: Transaction, given: AsOf) -> int:
    if isinstance(given, date):
        return _commit_at(
            db, given if isinstance(given, datetime) else datetime.combine(given, time())
        )
    text = str(given).strip()
    if re.fullmatch(r"-?\d{1,18}", text, re.ASCII):
        if not 1 <= int(text) <= catalog.commit_count(db):
            raise UsageError(f"the store has no version {text}", "`cohabit history` lists them")
        return int(text)
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        raise UsageError(
            f"{names.show(given)} is neither a version nor a time",
            "give a number from `cohabit history`, or a time such as '2025-03-01 14:30'",
        ) from None
    # `history` prints whole seconds, and such a time includes the change beside which it stands.
    is_whole_second = re.search(r"[ T]\d\d:\d\d:\d\d(?![.,])", text)
    return _commit_at(db, moment + timedelta(microseconds=999_999 if is_whole_second else 0))


def expired(version: Version) -> UsageError:
    return UsageError(
        f"version {version.number} of table {names.show(version.table)} is gone, as its files"
        " were deleted by a `vacuum` or after a merge",
        "`cohabit history` shows which versions can be restored",
    )


def _commit_at(db: Transaction, moment: datetime) -> int:
    try:
        return catalog.commit_at(db, moment)
    except (OverflowError, ValueError):
        raise UsageError(f"the time {moment} is out of range") from None
