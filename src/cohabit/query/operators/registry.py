"""The operators over events. The Store, SQL, pruning and `--explain` know them only from here."""

from cohabit.query.operators.interface import Operator
from cohabit.query.operators.sessions.operator import Sessionize

OPERATORS: dict[str, type[Operator]] = {each.name: each for each in (Sessionize,)}
