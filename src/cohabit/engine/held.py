"""What a piece of work keeps in a node's process from one of its tasks to the next."""

from typing import Any

held: dict[str, Any] = {}
