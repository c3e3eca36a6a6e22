"""Jobs run at once, and their outputs come in order and in bounded memory."""

import threading
from functools import partial
from types import SimpleNamespace

import pytest

from cohabit import UsageError
from cohabit.engine.threads import map_in_order, stream_in_order, thread_count


def test_outputs_keep_their_order_when_a_later_job_ends_first():
    second_has_ended = threading.Event()

    def first():
        assert second_has_ended.wait(30)
        yield from "ab"

    def second():
        yield "c"
        second_has_ended.set()

    assert list(stream_in_order([first, second], threads=2)) == ["a", "b", "c"]
    assert list(map_in_order(abs, range(0, -100, -1))) == list(range(100))


def test_an_error_comes_after_the_outputs_before_it():
    def failing():
        yield 1
        raise KeyError("mine")

    found = []
    with pytest.raises(KeyError, match="mine"):
        found.extend(stream_in_order([partial(iter, [0]), failing, partial(iter, [2])], threads=2))
    assert found == [0, 1]


def test_a_job_waits_for_a_slow_consumer():
    made, changed = [], threading.Condition()

    def job():
        for number in range(50):
            with changed:
                made.append(number)
                changed.notify()
            yield SimpleNamespace(nbytes=100)

    for taken, _ in enumerate(stream_in_order([job], threads=1, most_waiting=300), 1):
        most = min(50, taken + 3)
        with changed:
            assert changed.wait_for(lambda most=most: len(made) >= most, 60)
        assert len(made) == most
    assert len(made) == 50


def test_closing_a_stream_ends_its_jobs_before_it_returns():
    started, ended, cancelled = [], [], threading.Event()

    def endless(number):
        started.append(number)
        try:
            while True:
                yield SimpleNamespace(nbytes=1 << 20)
        finally:
            ended.append(number)

    stream = stream_in_order((partial(endless, n) for n in range(100)), 2, cancelled)
    next(stream)
    stream.close()
    assert cancelled.is_set() and sorted(ended) == sorted(started) and 0 < len(started) <= 4


@pytest.mark.parametrize("setting", ["0", "-1", "two", "1.5"])
def test_a_wrong_number_of_threads_is_refused(monkeypatch, setting):
    monkeypatch.setenv("COHABIT_THREADS", "3")
    assert thread_count() == 3
    monkeypatch.setenv("COHABIT_THREADS", setting)
    with pytest.raises(UsageError, match="COHABIT_THREADS"):
        thread_count()
