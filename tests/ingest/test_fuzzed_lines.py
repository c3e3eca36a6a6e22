"""Damaged lines make no parser crash or stall, and each is a row or a bad row."""

import re
import time
from random import Random

import pyarrow as pa
import pytest
from test_proxy_and_cloud_logs import LINES as OTHER_LINES
from test_server_logs import FORMATS, LINES, WEB, docker

from cohabit import CohabitError
from cohabit.ingest.formats.logs.logfmt import Logfmt
from cohabit.ingest.formats.logs.web import _ANY_LINE, WebLog
from cohabit.ingest.formats.templates import Templates

pytestmark = pytest.mark.embedded

SAMPLES = {name: (line, {}) for name, (line, _) in LINES.items()}
SAMPLES |= {name: (line, {"log_format": given}) for name, (given, line, _) in FORMATS.items()}
SAMPLES |= {
    name: (OTHER_LINES[name][0], {})
    for name in ("flow with no header", "Istio", "Squid", "Azure", "W3C in quotes")
}
SAMPLES["Docker"] = docker("stdout", WEB, True).strip(), {"format": "log"}
SAMPLES["JSON"] = r'{"host": "a\x22", "n": 1.50, "in": {"l": [1]}}', {}
PIECES = [*' "\\[]{}:-=,/<>|+09aé\t\0\x7f', "9" * 30, '" "', "\\x", "\udcff", "] "]


def damaged(random, line):
    for _ in range(random.choice([1, 1, 2, 6])):
        start = random.randrange(len(line) + 1)
        stop = start + random.choice([0, 0, 1, 1, 5, 999])
        line = line[:start] + random.choice(["", *PIECES]) + line[stop:]
    return line


def sample_of(name):
    content, options = SAMPLES[name]
    lines = content.replace("\r", "").split("\n")
    header = [line for line in lines if line.startswith("#")]
    return header, next(line for line in lines if line not in header), options


@pytest.mark.parametrize("name", SAMPLES)
@pytest.mark.slow
def test_every_line_is_accounted_for(store, write, tmp_path, name):
    (header, line, options), random = sample_of(name), Random(name)
    lines = [line] * 20 + [damaged(random, line) for _ in range(400)]
    # Those are directives, and parts of longer lines.
    lines = [each for each in lines if each.strip("\0 \t") and each[0] != "#"]
    lines = [each for each in lines if name != "Docker" or '\\n"' in each]
    path = write("x.log", "\n".join([*header, *lines, ""]).encode(errors="surrogateescape"))
    report = store.load(
        "t", path, dry_run=True, rejects=tmp_path / "bad", encoding="utf-8", **options
    )
    assert report.rows >= 20 and report.rows + report.rejected_rows == len(lines)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["site", "syslog", "ALB", "HAProxy", "IIS", "logfmt", "nginx", "JSON"]
)
def test_long_lines_do_not_stall(store, write, tmp_path, name):
    header, line, options = sample_of(name)
    middle = len(line) // 2
    long = [line[:at] + piece * 100_000 + line[at:] for piece in PIECES[:16] for at in (0, middle)]
    for content in ([*header, *[line] * 40, *long], long[:2], long[2:4], long[12:14]):
        started = time.process_time()
        try:
            store.load(
                "t",
                write("x", "\n".join([*content, ""])),
                dry_run=True,
                rejects=tmp_path / "bad",
                **options,
            )
        except CohabitError:
            assert content[0] in long
        # With time in proportion to the square of a line's length, this would be hours.
        assert time.process_time() - started < 60


def test_the_web_logs_templates_agree_with_its_pattern():
    random = Random(1)
    lines = [damaged(random, WEB).encode(errors="replace").decode() for _ in range(20_000)]
    # The pattern would take the start of such a number for all of it.
    odd_bytes = re.compile(r" \d{3,} ([-\d]+-|-\d|\d{19})")
    lines = pa.array([line for line in lines if not odd_bytes.search(line)])
    quick = WebLog.templates.cut(lines)
    plain = Templates(patterns=[_ANY_LINE], kinds=WebLog.templates.kinds).cut(lines)
    both = pa.array(quick.matched & plain.matched)
    assert both.true_count > 5000 and not (plain.matched & ~quick.matched).any()
    for name in ("time", "request", "status", "referer", "user_agent"):
        same = (cut.columns[name].filter(both).to_pylist() for cut in (quick, plain))
        assert next(same) == next(same), name


def test_logfmt_agrees_with_a_plain_reading():
    random, pair = Random(2), r'([^\0- ="]+)(?:=("[^"]*"|(?!")[^\0- ]*))?(?:[\0- ]+|$)'
    lines = [damaged(random, 'a=1 b="x y" c d= e=f=g') for _ in range(3000)]
    lines = [line for line in lines if "\\" not in line and "\udcff" not in line]
    found = {}
    for rows in Logfmt("").parse(pa.array(lines)):
        found |= zip(rows.lines.tolist(), pa.table(rows.columns).to_pylist(), strict=True)
    for number, line in enumerate(lines):
        expected = None
        if re.fullmatch(rf'[\0- ]*(?=[^\0- ="]+=)(?:{pair})+', line):
            pairs = [match.groups() for match in re.finditer(pair, line)]
            expected = {
                k: "true" if v is None else v[1:-1] if v[0] == '"' else v
                for k, v in pairs
                if v not in ("", "-", '"-"')
            }
            if len(dict(pairs)) < len(pairs):
                continue
        row = found.get(number)
        assert (row and {k: v for k, v in row.items() if v is not None}) == expected, line
