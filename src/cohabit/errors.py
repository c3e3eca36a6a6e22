"""The errors that Cohabit raises on purpose."""


class CohabitError(Exception):
    """Base of all Cohabit errors: what went wrong and, where known, how to fix it."""

    def __init__(self, message: str, hint: str | None = None) -> None:
        super().__init__(message, hint)
        self.message = message
        self.hint = hint

    def __str__(self) -> str:
        return f"{self.message}\nhint: {self.hint}" if self.hint else self.message


class UsageError(CohabitError, ValueError):
    """An argument is wrong: an unknown table or column, a bad gap, clashing options."""


class NameTakenError(UsageError):
    """The store has another file of this name."""


class EvaluationError(UsageError):
    """An SQL expression fails for one of the values that it is given."""


class InputError(CohabitError, ValueError):
    """The data given to a load is unreadable, ambiguous, or does not fit the table."""


class StoreError(CohabitError):
    """The store is missing, too new, or cannot read or write what was asked."""


class ConflictError(StoreError):
    """Another writer changed the table first. Nothing was committed; trying again is safe."""


class LostWorkError(ConflictError):
    """A node has died with rows that were not stored yet."""


class LostRowsError(LostWorkError):
    """The rows waiting on one node are gone. They may be made again without starting over."""

    def __init__(self, node: str, reason: str) -> None:
        super().__init__(f"rows that were waiting on {node} are gone: {reason}")
        self.node = node
        self.args = node, reason


DOWN = "the node is down"


class NodeError(OSError):
    """A node could not do what it was asked. Another one may."""

    def __init__(self, node: str, reason: str) -> None:
        super().__init__(f"{node}: {reason}")
        self.node = node
        self.reason = reason

    def __reduce__(self) -> tuple[type, tuple[str, str]]:
        return NodeError, (self.node, self.reason)


def missing_extra(purpose: str, extra: str) -> UsageError:
    return UsageError(
        f"{purpose} needs the '{extra}' extra",
        f"in Cohabit's source directory, run: pip install '.[{extra}]'",
    )
