"""Keeps a process's locks and threads from harming its forked children."""

import ctypes
import os
import threading


def process_lock() -> threading.Lock:
    """Make a module's lock, which a child finds free although another thread has held it."""
    lock = threading.Lock()
    os.register_at_fork(after_in_child=lambda: lock.release() if lock.locked() else None)
    return lock


def leak(thing: object) -> None:
    """Keep an object from ever being destroyed, even at exit, as its threads are the parent's."""
    ctypes.pythonapi.Py_IncRef(ctypes.py_object(thing))
