"""The operators over events. The Store, SQL, pruning and `--explain` know them only from here."""

from cohabit.query.operators.funnel.operator import Funnel
from cohabit.query.operators.interface import Operator
from cohabit.query.operators.paths.operator import Paths
from cohabit.query.operators.retention.operator import Retention
from cohabit.query.operators.sessions.operator import Sessionize

OPERATORS: dict[str, type[Operator]] = {
    each.name: each for each in (Sessionize, Funnel, Retention, Paths)
}
