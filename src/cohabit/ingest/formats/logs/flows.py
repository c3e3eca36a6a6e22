"""AWS's flow logs of VPCs, transit gateways and accelerators. A header line names the fields."""

import re
from functools import lru_cache

import pyarrow as pa

from cohabit.common import arrays, names
from cohabit.ingest.formats.interface import Sample, TextReader
from cohabit.ingest.formats.lines import LineFormat, TemplateFormat
from cohabit.ingest.formats.logs.directives import DirectedLog
from cohabit.ingest.formats.templates import KINDS, WORD, Cut, Field, Templates
from cohabit.ingest.values import epochs

_DEFAULT = """version account-id interface-id srcaddr dstaddr srcport dstport protocol packets bytes
    start end action log-status"""
_OF_GATEWAY = """version resource-type account-id tgw-id tgw-attachment-id tgw-src-vpc-account-id
    tgw-dst-vpc-account-id tgw-src-vpc-id tgw-dst-vpc-id tgw-src-subnet-id tgw-dst-subnet-id
    tgw-src-eni tgw-dst-eni tgw-src-az-id tgw-dst-az-id tgw-pair-attachment-id srcaddr dstaddr
    srcport dstport protocol packets bytes start end log-status type packets-lost-no-route
    packets-lost-blackhole packets-lost-mtu-exceeded packets-lost-ttl-expired tcp-flags region
    flow-direction pkt-src-aws-service pkt-dst-aws-service"""
_WITH_NO_HEADER = {
    r"2 \w+ eni-\w+(?: \S+){9} (?:ACCEPT|REJECT|-) [A-Z]+ *$": _DEFAULT,
    r"6 TransitGateway\w* \d+ tgw-\w+ tgw-attach-(?:\S+ ){21}[A-Z]+(?: \S+){10} *$": _OF_GATEWAY,
}
_NAME = (
    r"(?:[a-z]+(?:[-_][a-z0-9]+)+|(?:src|dst)(?:addr|port)"
    r"|version|protocol|packets|bytes|start|end|action|type|region|gip|direction)"
)
_TELLING = (
    r"(?:src|dst)(?:addr|port)|(?:account|interface|instance|vpc|subnet|tgw)-id|log-status"
    r"|accelerator_id"
)
_HEADER = rf"(?={_NAME}(?: {_NAME})++ *+(?![^\r\n]))[^\r\n]*(?:{_TELLING})[^\r\n]*"
_INTEGERS = re.compile(
    r"version|(src|dst)port|protocol|packets(-lost-.*)?|bytes|start|end|tcp-flags|traffic-path"
)
_INTEGERS_OF_ACCELERATOR = re.compile(r"\w+_port|packets|bytes|(start|end)_time")
_TIMES = ("start", "end", "start_time", "end_time")


def detect(sample: Sample) -> TextReader | None:
    has_header = any(re.match(_HEADER, line[:10_000]) for line in sample.lines[:1])
    return FlowLog(sample) if has_header else with_no_header(sample)


def with_no_header(sample: Sample) -> LineFormat | None:
    """Recognize the default fields, as CloudWatch Logs has them."""
    found = (fields for start, fields in _WITH_NO_HEADER.items() if sample.looks_like(start))
    return next((_records_for(sample, fields) for fields in found), None)


def given(sample: Sample, log_format: str) -> LineFormat | None:
    """Take a format as AWS spells it, such as `${srcaddr} ${log-status}`."""
    fields, count = re.subn(r"\$\{([\w-]+)\}", r"\1", log_format)
    is_flow = count == len(fields.split()) and re.match(_HEADER, fields)
    return _records_for(sample, fields) if is_flow else None


class FlowLog(DirectedLog):
    """A flow log as S3 has it. Files that were joined have further headers within."""

    name = "an AWS flow log"
    directive_start = b""
    directive_line = re.compile(rf"\n({_HEADER})".encode())

    def __init__(self, sample: Sample) -> None:
        super().__init__(sample)
        self._sample = sample

    def directives_in(self, lines: list[str]) -> dict[str, str]:
        headers = [line for line in lines if re.match(_HEADER, line)]
        return {"fields": headers[-1]} if headers else {}

    def format_of(self, directives: dict[str, str]) -> LineFormat | None:
        return _records_for(self._sample, directives["fields"]) if directives else None


def _records_for(sample: Sample, header: str) -> LineFormat:
    """Read the fields as the table has them, for it may have been loaded as CSV or Parquet."""
    fields, expected = tuple(header.split()), sample.expected
    known = {names.fold(field.name): field.type for field in expected.schema}
    known |= sample.options.column_types
    has_dashes = any("-" in name and name in fields for name in [*known, *expected.required])
    times = (n for n in _TIMES if n not in known or pa.types.is_temporal(known[n]))
    return _records(fields, has_dashes, tuple(times))


class _FlowRecords(TemplateFormat):
    """The lines after one header."""

    name = FlowLog.name
    fault = "the line does not have the fields of the flow log"
    ignores_last_spaces = True

    def __init__(self, fields: tuple[str, ...], has_dashes: bool, times: tuple[str, ...]) -> None:
        columns = names.distinct(f if has_dashes else f.replace("-", "_") for f in fields)
        integers = _INTEGERS_OF_ACCELERATOR if "accelerator_id" in fields else _INTEGERS
        kinds = (KINDS["integer"] if integers.fullmatch(field) else WORD for field in fields)
        self.templates = Templates(
            [
                Field(name, kind, "" if name == columns[-1] else " ")
                for name, kind in zip(columns, kinds, strict=True)
            ]
        )
        self.untyped, self._times = {}, tuple(filter(integers.fullmatch, times))

    def finished(self, cut: Cut) -> Cut:
        matched, columns = cut
        for name in columns.keys() & self._times:
            counts, columns[name] = columns[name], epochs.from_numbers(columns[name], None)
            matched &= arrays.valid(columns[name]) == arrays.valid(counts)
        return cut


_records = lru_cache(16)(_FlowRecords)
