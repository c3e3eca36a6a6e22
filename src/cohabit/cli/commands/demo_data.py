"""Generated click logs and users, as ordinary files."""

import gzip
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv

_USERS = 20_000
_USERS_AN_ACCOUNT = 3
_VISITS_A_DAY = 25_000
_PAGES = np.array(["/", "/search", "/product", "/reviews", "/cart", "/checkout"])
_NEXT = np.array(
    [
        [0.05, 0.55, 0.4, 0, 0, 0],
        [0.1, 0.2, 0.7, 0, 0, 0],
        [0.05, 0.25, 0.25, 0.25, 0.2, 0],
        [0.05, 0.2, 0.45, 0, 0.3, 0],
        [0.05, 0.15, 0.3, 0, 0, 0.5],
        [0.7, 0.3, 0, 0, 0, 0],
    ]
)
"""The chance that each page (column) follows each page (row)."""
_UNQUOTED = pyarrow.csv.WriteOptions(quoting_style="none", quoting_header="none")


def write_week(directory: Path) -> None:
    random = np.random.default_rng(1)
    users = {
        "user_id": np.arange(1, _USERS + 1),
        "country": random.choice(["BR", "DE", "IN", "JP", "NG", "US"], _USERS),
        "plan": random.choice(["free", "plus", "team"], _USERS, p=[0.7, 0.2, 0.1]),
    }
    pyarrow.csv.write_csv(pa.table(users), directory / "users.csv", _UNQUOTED)
    for day in np.arange("2026-03-02", "2026-03-09", dtype="datetime64[D]"):
        with gzip.open(directory / "logs" / f"clicks-{day}.csv.gz", "wb", compresslevel=1) as file:
            pyarrow.csv.write_csv(_clicks(random, day), file, _UNQUOTED)


def _clicks(random: np.random.Generator, day: np.datetime64) -> pa.Table:
    lengths = random.geometric(1 / 6, _VISITS_A_DAY)
    visit = np.repeat(np.arange(_VISITS_A_DAY), lengths)
    place = np.arange(len(visit)) - (np.cumsum(lengths) - lengths)[visit]
    pages, draws = random.integers(0, 3, len(visit)), random.random((len(visit), 1))
    for rows in (np.flatnonzero(place == each) for each in range(1, lengths.max())):
        pages[rows] = (draws[rows] < _NEXT.cumsum(axis=1)[pages[rows - 1]]).argmax(axis=1)
    starts = random.integers(0, 80_000, _VISITS_A_DAY)
    seconds, page = starts[visit] + 60 * place + random.integers(0, 60, len(visit)), _PAGES[pages]
    users = random.integers(1, _USERS + 1, _VISITS_A_DAY)[visit]
    clicks = {
        "ts": day + seconds.astype("timedelta64[s]"),
        "user_id": users,
        "account_id": 1 + users // _USERS_AN_ACCOUNT,
        "page": page,
        "amount": pa.array(random.integers(5, 80, len(visit)), mask=page != "/checkout"),
    }
    return pa.table(clicks).sort_by("ts")
