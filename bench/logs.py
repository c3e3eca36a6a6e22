"""Loads of raw logs: a gigabyte against ClickHouse, and each line format against the web log."""

import shutil
from pathlib import Path
from typing import Any

import duckdb

from bench import month
from bench.clicks import Clicks
from bench.measure import Measured, compare, warm
from bench.workload import Workload

_BYTES, _SMALL_BYTES = 10**9, 2 * 10**8
_EVENTS = """
    SELECT ts, event, page, referrer, agent, load_ms, user_id, coalesce(amount, 0) AS amount,
        concat_ws('.', 10, h % 250, h // 250 % 250, h // 62500 % 250) AS ip,
        if(load_ms % 20, 200, 404) AS status, load_ms * 37 % 90000 AS bytes,
        strftime(ts, '%d/%b/%Y:%H:%M:%S') AS clf, strftime(ts, '%Y-%m-%dT%H:%M:%S.%fZ') AS iso,
        strftime(ts, '%b %d %H:%M:%S') AS bsd
    FROM (SELECT *, hash(user_id) AS h FROM read_parquet($files))"""
_WEB = '<ip> - - [<clf> +0000] "GET <page> HTTP/1.1" <status> <bytes> "<referrer>" "<agent>"'
_JSON = (
    '{"host":"<ip>","time":"<iso>","event":"<event>","path":"<page>","status":<status>,'
    '"amount":<amount>,"referer":"<referrer>","user_agent":"<agent>"}'
)
_NGINX = (
    '$remote_addr - $remote_user [$time_local] "$request" $status $body_bytes_sent'
    ' "$http_referer" "$http_user_agent" $request_time'
)
_ESCAPED_WEB = _WEB.replace('"', r"\"")
_FORMATS: dict[str, tuple[str, str, dict[str, str]]] = {
    "with a site": ("", f"shop.example:443 {_WEB}", {}),
    "--log-format": ("", f"{_WEB} 0.<load_ms>", {"log_format": _NGINX}),
    "W3C": (
        "#Fields: date time c-ip cs-method cs-uri-stem sc-status sc-bytes"
        " cs(Referer) cs(User-Agent)",
        "<iso[:10]> <iso[12:19]> <ip> GET <page> <status> <bytes> <referrer>"
        " <agent.replace(' ', '+')>",
        {},
    ),
    "load balancer": (
        "",
        "https <iso> app/shop/50dc <ip>:<bytes % 60000> 10.0.0.1:80 0.001 0.<load_ms> 0.000"
        ' <status> <status> 34 <bytes> "GET https://shop.example:443<page> HTTP/1.1"'
        ' "<agent>" ECDHE-RSA'
        ' TLSv1.2 arn:aws:shop "Root=1-<load_ms>" "shop.example" "-" 0 <iso> "forward" "-" "-"',
        {},
    ),
    "S3": (
        "",
        "79a59df900b9 shop [<clf> +0000] <ip> - <user_id[:8]> REST.GET.OBJECT <page>"
        ' "GET <page> HTTP/1.1" <status> - <bytes> <bytes> <load_ms> 9 "<referrer>" "<agent>" -',
        {},
    ),
    "HAProxy": (
        "",
        "<bsd> lb haproxy[8]: <ip>:<bytes % 60000> [<clf>.<iso[21:23]>] web app/s1"
        " 0/0/1/<load_ms>/<load_ms>"
        ' <status> <bytes> - - ---- 1/1/0/0/0 0/0 "GET <page> HTTP/1.1"',
        {},
    ),
    "Zeek": (
        "#fields\ttime\thost\turi\treferrer\tuser_agent\tstatus\n"
        "#types\ttime\taddr\tstring\tstring\tstring\tcount",
        "<epoch(ts)::decimal(16, 6)>\t<ip>\t<page>\t<referrer>\t<agent>\t<status>",
        {},
    ),
    "syslog": (
        "",
        "<bsd> <ip> shop[8]: served <page> to <agent> from <referrer>",
        {"key": "hostname"},
    ),
    "logfmt": (
        "",
        'time=<iso> host=<ip> path=<page> status=<status> from=<referrer> agent="<agent>"',
        {},
    ),
    "Kubernetes": ("", f"<iso> stdout F {_WEB}", {}),
    "Docker": (
        "",
        f'{{"log":"{_ESCAPED_WEB}\\n","stream":"stdout","time":"<iso>"}}',
        {"format": "log"},
    ),
}
_TOTALS = """
    SELECT status, count(*) AS events, count(DISTINCT host) AS hosts, max(time) AS last
    FROM log GROUP BY 1"""
_COLUMNS = """host String, time DateTime64(6, 'UTC'), path LowCardinality(String), status UInt16,
    referer LowCardinality(String), user_agent LowCardinality(String)"""
# Its CSV reader takes a web log, which spares it a regular expression.
_CLICKHOUSE = {
    "combined log": (
        "ident LowCardinality(String), user LowCardinality(String), method LowCardinality(String),"
        " protocol LowCardinality(String), bytes UInt32",
        """SELECT host, parseDateTime(concat(day, zone), '[%d/%b/%Y:%H:%i:%S%z]', 'UTC'),
            (splitByChar(' ', request) AS r)[2], status, referer, agent,
            ident, user, r[1], r[3], bytes
        FROM file('{}', CSV, 'host String, ident String, user String, day String, zone String,
            request String, status UInt16, bytes UInt32, referer String, agent String')
        SETTINGS format_csv_delimiter = ' ',
            input_format_csv_allow_whitespace_or_tab_as_delimiter = 1""",
    ),
    "JSON Lines": (
        "event LowCardinality(String), amount Float64",
        "FROM INFILE '{}' SETTINGS date_time_input_format = 'best_effort' FORMAT JSONEachRow",
    ),
}


def logs(workload: Workload) -> None:
    clicks = Clicks(workload.root, workload.scale).generate()
    path, home = clicks.directory / "raw.log", clicks.directory / "logs"

    def loaded(load: Any, *arguments: object) -> Measured:
        shutil.rmtree(home, ignore_errors=True)
        home.mkdir()
        return warm(load, home, path, *arguments, repeats=0)

    for name, line in {"combined log": _WEB, "JSON Lines": _JSON}.items():
        _write(clicks, path, "", line, _BYTES * workload.scale)
        results = {}
        for contender, load, query, argument in (
            ("Cohabit", cohabit_load, month.cohabit_query, {}),
            ("ClickHouse", clickhouse_load, month.clickhouse_query, name),
        ):
            runs = sorted((loaded(load, argument) for _ in range(3)), key=lambda run: run.seconds)
            rows = warm(query, home, _TOTALS, repeats=0).rows
            results[contender] = Measured(runs[1].seconds, runs[1].peak_bytes, rows)
        title = f"load {path.stat().st_size / 1e6:,.0f} MB of a {name}".replace("a JSON", "JSON")
        compare(title, results, "no slower than ClickHouse, in under 1,000 MB")
    print("\nseconds for each gigabyte, and over those of the combined log")
    usual = None
    for name, (header, line, options) in {"combined log": ("", _WEB, {}), **_FORMATS}.items():
        _write(clicks, path, header, line, _SMALL_BYTES * workload.scale)
        seconds = min(loaded(cohabit_load, options).seconds for _ in range(3))
        usual = usual or seconds / path.stat().st_size
        each = seconds / path.stat().st_size
        print(f"  {name:14} {each * 1e9:6.1f} s {each / usual:5.2f} x", flush=True)
    print("  target: at most 2 times")
    shutil.rmtree(home)
    path.unlink()


def _write(clicks: Clicks, path: Path, header: str, line: str, size: float) -> None:
    """What stands between `<` and `>` in the line is SQL."""
    pieces = line.replace(">", "<").split("<")
    parts = ", ".join(p if n % 2 else f"$${p}$$" for n, p in enumerate(pieces))
    query = f"SELECT concat({parts}) FROM ({_EVENTS})"
    with path.open("w") as file, duckdb.connect() as database:
        file.write(header and f"{header}\n")
        for batch in database.sql(query, params={"files": clicks.batches}).to_arrow_reader(20_000):
            file.write("\n".join(batch[0].to_pylist()) + "\n")
            if file.tell() >= size:
                return


def cohabit_load(home: str, path: str, options: dict[str, str]) -> None:
    import cohabit

    cohabit.open(home).load("log", path, **{"key": "host", "time": "time"} | options)


def clickhouse_load(home: str, path: str, name: str) -> None:
    run, (columns, source) = month.clickhouse(home).query, _CLICKHOUSE[name]
    run(f"CREATE TABLE log ({_COLUMNS}, {columns}) ENGINE = MergeTree ORDER BY (host, time)")
    run(f"INSERT INTO log {source.format(path)}")
    run("OPTIMIZE TABLE log FINAL")
