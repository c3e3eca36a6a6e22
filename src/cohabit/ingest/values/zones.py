"""Moves times between wall clocks and UTC."""

from dataclasses import dataclass

import pyarrow as pa
import pyarrow.compute as pc

from cohabit.common.column_types import only


@dataclass(frozen=True)
class Zone:
    """The zone for times that name none, and the choice to make when clocks change."""

    name: str
    dst: str | None

    def to_utc(self, wall: pa.Array) -> pa.Array:
        """Convert wall times to UTC. One that comes twice or never is null, unless `dst` is set."""
        earlier, later = (
            pc.assume_timezone(wall, self.name, ambiguous=choice, nonexistent=choice).cast(
                pa.timestamp(wall.type.unit, "UTC")
            )
            for choice in ("earliest", "latest")
        )
        if self.dst is None:
            return only(earlier, pc.equal(earlier, later))
        return earlier if self.dst == "earlier" else later

    def to_wall(self, instants: pa.Array) -> pa.Array:
        return pc.local_timestamp(instants.cast(pa.timestamp(instants.type.unit, self.name)))
