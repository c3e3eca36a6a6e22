"""The result of an SQL query."""

from cohabit.files.runtime.cluster import open_cluster
from cohabit.query.result import Result
from cohabit.query.sql.execute.execution import SqlExecution
from cohabit.query.sql.explain import Explanation, explain


class SqlResult(Result):
    """A `Result` that can also explain its plan."""

    _execution: SqlExecution

    def explain(self) -> Explanation:
        """The plan, and why no cheaper one would do. No row is read. Print it to see all."""
        execution = self._execution
        cluster = open_cluster(execution.cluster.directory)
        return explain(cluster, execution.plan, execution.slots_to_fill())
