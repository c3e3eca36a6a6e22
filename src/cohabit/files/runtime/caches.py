"""What a store, or a worker on Ray, keeps only because it is slow to make again."""

from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, ClassVar, Generic, Protocol, TypeVar

from cohabit.common.system.forks import process_lock

Value = TypeVar("Value")

_lock = process_lock()


class Cache(Protocol):
    """Something that threads share, and whose loss changes no answer."""

    def close(self) -> None:
        """Free what is kept, without disturbing work that is under way."""


Kind = TypeVar("Kind", bound=Cache)


class Caches:
    """One cache of each class, made when it is first asked for.

    A task that is sent to another process takes none along, and uses that process's own.
    """

    def __init__(self) -> None:
        self._made: dict[type[Cache], Any] = {}

    def get(self, kind: type[Kind]) -> Kind:
        found: Kind = self._made.get(kind) or self._made.setdefault(kind, kind())
        return found

    def close(self) -> None:
        made, self._made = self._made, {}
        for cache in list(made.values()):
            cache.close()

    def __reduce__(self) -> tuple[Callable[[], "Caches"], tuple[()]]:
        return _worker_caches, ()


class RecentItems(Generic[Value]):
    """A cache of the values that were used last. A subclass says how many."""

    most: ClassVar[int]

    def __init__(self) -> None:
        self._values: OrderedDict[Hashable, Value] = OrderedDict()
        self._size = 0

    def size_of(self, value: Value) -> int:
        """Return how much of `most` a value takes."""
        return 1

    def get(self, key: Hashable) -> Value | None:
        try:
            return self[key]
        except KeyError:
            return None

    def __getitem__(self, key: Hashable) -> Value:
        with _lock:
            self._values.move_to_end(key)
            return self._values[key]

    def __setitem__(self, key: Hashable, value: Value) -> None:
        with _lock:
            if key in self._values:
                self._size -= self.size_of(self._values.pop(key))
            self._values[key] = value
            self._size += self.size_of(value)
            while self._size > self.most:
                self._size -= self.size_of(self._values.popitem(last=False)[1])

    def close(self) -> None:
        with _lock:
            self._values.clear()
            self._size = 0


_of_worker = Caches()
"""The caches of a worker on Ray, which has no `Store` to own them. Elsewhere it stays empty."""


def _worker_caches() -> Caches:
    return _of_worker
