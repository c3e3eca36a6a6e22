"""What container runtimes put around the lines that a program writes."""

from collections.abc import Iterator

import pyarrow as pa
import pyarrow.compute as pc

from cohabit.common import arrays
from cohabit.ingest.formats.json import JsonLines
from cohabit.ingest.formats.json_values import JsonStructure
from cohabit.ingest.formats.lines import Rows, TemplateFormat
from cohabit.ingest.formats.templates import Cut, Kind, Templates, template

GOES_ON = "goes on"
"""The column that says of a message that its stream's next line has more of it."""


class KubernetesLines(TemplateFormat):
    """The format of the Container Runtime Interface, as in /var/log/pods."""

    name = "a Kubernetes container's log"
    templates = Templates(
        template(
            "{time:iso} {stream:stream} {tag!e:tag} {message:verbatim}",
            stream=Kind(b"outer", 3, prefix="std"),
            tag=Kind(b"FP", 1),
        )
    )

    def finished(self, cut: Cut) -> Cut:
        columns = cut.columns
        columns[GOES_ON] = pc.equal(columns.pop("tag"), "P")
        return cut


class PrefixedLines(TemplateFormat):
    """Lines as `docker logs`, `docker compose logs` and `kubectl logs` print them."""

    name = "a container's log"
    templates = Templates(
        template("{time:iso} {message:verbatim}"),
        template("{message:remark}", remark=Kind(prefix="Attaching to ")),
        template("[{container}] {time:iso} {message:verbatim}"),
        template("[{container}] {message:verbatim}"),
        template("{container} {:spaces}| {time:iso} {message:verbatim}", spaces=Kind(b" ")),
        template("{container} {:spaces}| {message:verbatim}", spaces=Kind(b" ")),
    )


class DockerLines(JsonLines):
    """Docker's json-file log. A message with no line end is continued, unless none has one."""

    name = "a Docker container's log"

    def __init__(self, source: str, has_line_ends: bool) -> None:
        super().__init__(source, JsonStructure({"log", "stream", "time"}))
        self._has_line_ends = has_line_ends

    def parse(self, lines: pa.Array) -> Iterator[Rows]:
        for rows in super().parse(lines):
            places, columns, untyped, _ = rows
            if "log" not in columns:
                continue
            written = columns.pop("log")
            is_open = pc.invert(pc.ends_with(written, "\n"))
            columns["message"] = pc.ascii_rtrim(written, "\r\n")
            columns[GOES_ON] = pc.and_(is_open, self._has_line_ends)
            untyped = {name: untyped[name] for name in untyped.keys() - {"log", "stream"}}
            yield Rows(places, columns, untyped).at(arrays.valid(written).nonzero()[0])
