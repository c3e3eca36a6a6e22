"""What a notebook shows of a store."""

from cohabit.common import markup
from cohabit.common.units import format_bytes
from cohabit.tables.describe import Status

_HEADER = ["table", "rows", "size", "buckets", "key", "time", "columns"]
_MOST_COLUMNS = 12


def store_as_html(status: Status) -> str:
    rows = [
        (
            table["name"],
            f"{table['rows']:,}",
            format_bytes(table["bytes"]),
            "everywhere" if table["everywhere"] else f"{table['buckets']:,}",
            ", ".join(table["key"]),
            table["time"] or "",
            _listed(list(table["columns"])),
        )
        for table in status["tables"]
    ]
    rows += [(name, "", "", "", "", "", "a view") for name in status["views"]]
    return markup.tag("div", markup.tag("b", status["store"]), markup.table(_HEADER, rows, [1, 2]))


def _listed(columns: list[str]) -> str:
    return ", ".join(columns[:_MOST_COLUMNS]) + (", ..." if len(columns) > _MOST_COLUMNS else "")
