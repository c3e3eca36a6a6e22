"""A month of clicks: daily files in time order, of users with UUIDs who come in short visits."""

import uuid
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

FIRST_DAY = np.datetime64("2026-01-01")

_USERS = 400_000
_EVENTS = 20_000_000
_EVENTS_A_VISIT = 6
_HOUR = 3600 * 10**6
_KINDS = pa.array(["view", "search", "click", "cart", "buy"])
_PAGES = pa.array([f"/catalog/{number % 40}/item-{number}" for number in range(5000)])
_REFERRERS = pa.array([f"https://site-{number}.example/from" for number in range(200)])
_AGENTS = pa.array(
    [f"Mozilla/5.0 (system {n % 9}; rv:{100 + n}.0) Browser/{n}.1" for n in range(60)]
)


@dataclass(frozen=True)
class Clicks:
    root: Path
    scale: float = 1
    has_integer_keys: bool = False
    late_share: float = 0
    """Of the events, which arrive a week after they happened."""
    hours_a_batch: int = 24
    days: int = 30

    @property
    def directory(self) -> Path:
        keys = "integers" if self.has_integer_keys else "uuids"
        shape = f"{self.days}d-{self.hours_a_batch}h-late{self.late_share:g}"
        return self.root / f"clicks-{self.scale:g}-{keys}-{shape}"

    @property
    def batches(self) -> list[str]:
        count = self.days * 24 // self.hours_a_batch
        return [str(self.directory / f"events-{number:04d}.parquet") for number in range(count)]

    @property
    def users(self) -> str:
        return str(self.directory / "users.parquet")

    def generate(self) -> "Clicks":
        if Path(self.users).exists():
            return self
        self.directory.mkdir(parents=True, exist_ok=True)
        random, count = np.random.default_rng(1), round(_USERS * self.scale)
        if self.has_integer_keys:
            ids = pa.array(random.choice(10**12, count, replace=False))
        else:
            ids = pa.array([str(uuid.UUID(bytes=random.bytes(16))) for _ in range(count)])
        owners, times = self._events(random, count)
        span = self.hours_a_batch * _HOUR
        arrival = times + (random.random(len(times)) < self.late_share) * 7 * 24 * _HOUR
        order = np.argsort(arrival)
        cuts = np.searchsorted(arrival[order], span * np.arange(1, len(self.batches)))
        agents = random.integers(0, len(_AGENTS), count)
        for path, rows in zip(self.batches, np.split(order, cuts), strict=True):
            size = len(rows)
            kinds = random.choice(len(_KINDS), size, p=[0.6, 0.15, 0.15, 0.07, 0.03])
            table = {
                "user_id": ids.take(owners[rows]),
                "ts": pa.array(FIRST_DAY + times[rows].astype("timedelta64[us]")),
                "event": _KINDS.take(kinds),
                "page": _PAGES.take(random.zipf(1.2, size) % len(_PAGES)),
                "referrer": _REFERRERS.take(random.zipf(1.5, size) % len(_REFERRERS)),
                "agent": _AGENTS.take(agents[owners[rows]]),
                "amount": pa.array(random.integers(100, 50_000, size) / 100, mask=kinds != 4),
                "load_ms": random.lognormal(5.5, 0.7, size).astype(np.int32),
            }
            pq.write_table(pa.table(table), path)
        countries = pa.array([f"country-{n}" for n in range(50)])
        users = {"user_id": ids, "country": countries.take(random.zipf(1.4, count) % 50)}
        pq.write_table(pa.table(users), self.users)
        return self

    def small_tables(self) -> dict[str, list[str]]:
        """Write a table of the pages and one of the days, and return their files."""
        days = pa.array(FIRST_DAY + np.arange(self.days))
        sections = [page.split("/")[2] for page in _PAGES.to_pylist()]
        tables = {
            "pages": {"page": _PAGES, "section": sections},
            "calendar": {"day": days, "weekday": [f"{day:%A}" for day in days.to_pylist()]},
        }
        for name, columns in tables.items():
            pq.write_table(pa.table(columns), self.directory / f"{name}.parquet")
        return {name: [str(self.directory / f"{name}.parquet")] for name in tables}

    def _events(self, random: np.random.Generator, users: int) -> tuple[np.ndarray, np.ndarray]:
        """Each event's user, and its microseconds since the first day."""
        visits, activity = (
            round(_EVENTS * self.scale / _EVENTS_A_VISIT),
            random.lognormal(0, 1, users),
        )
        visitors = random.choice(users, visits, p=activity / activity.sum())
        lengths = random.geometric(1 / _EVENTS_A_VISIT, visits)
        elapsed = np.cumsum(random.exponential(60e6, lengths.sum()).astype(np.int64) + 1)
        before = elapsed[np.cumsum(lengths) - lengths]
        starts = random.integers(0, (self.days * 24 - 2) * _HOUR, visits)
        return np.repeat(visitors, lengths), elapsed + np.repeat(starts - before, lengths)
