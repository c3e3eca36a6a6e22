"""The logs that servers write, with lines made up after their makers' documentation."""

import json
import os
from datetime import UTC, datetime

import pytest
from helpers import table_of

import cohabit
from cohabit import InputError, UsageError
from cohabit.ingest import survey, text

pytestmark = pytest.mark.embedded

TIME = datetime(2026, 3, 2, 10, tzinfo=UTC)
WALL = TIME.replace(tzinfo=None)
REST = '[02/Mar/2026:11:00:00 +0100] "GET /a?b=1 HTTP/1.1" 200 512 "-" "Agent/1 (X)"'
WEB = f"192.0.2.1 - - {REST}"
REQUEST = {"host": "192.0.2.1", "time": TIME, "method": "GET", "path": "/a?b=1", "status": 200}
ALB = (
    "h2 2026-03-02T10:00:00.000000Z app/lb/1 {client} 10.0.0.1:80 0.001 0.020 -1 200 - 34 512"
    ' "{request}" "Agent/1 (X)" CIPHER TLSv1.2 arn:tg "Root=1" "shop.example" "-" 0'
)
S3 = (
    "owner bucket [02/Mar/2026:10:00:00 +0000] 192.0.2.1 arn:me ID REST.GET.OBJECT a {request}"
    ' 200 - 512 9 7 - "-" "Agent/1 (X)" -'
)
HAPROXY = (
    "{client} [02/Mar/2026:10:00:00.000] web~ app/s1 0/0/-1/20/+21 200 +512 - - ---- 1/1/0/0/+1 0/0"
)
OF_HAPROXY = HAPROXY.format(client="192.0.2.1:4000")
ZEEK = "#separator \\x09\n#set_separator\t,\n#empty_field\t(empty)\n#unset_field\t-\n"

LINES = {
    "site": (f"shop.example:443 {WEB}", REQUEST | {"vhost": "shop.example:443", "user": None}),
    "site with no port": (f"shop.example {WEB}", REQUEST | {"vhost": "shop.example"}),
    "site as an address": (f"10.0.0.1:80 {WEB}", REQUEST | {"vhost": "10.0.0.1:80"}),
    "site with no ident": (f"shop.example 192.0.2.1 bo {REST}", REQUEST | {"user": "bo"}),
    "site last": (f"192.0.2.1 shop.example - - {REST}", REQUEST | {"vhost": "shop.example"}),
    "site and name": (f"a.example b.isp.example - - {REST}", {"host": "b.isp.example"}),
    "site and IPv6": (f"_ 2001:db8::1 - bo b {REST}", {"host": "2001:db8::1", "user": "bo b"}),
    "list": (f"192.0.2.1, ::1 - - {REST}", REQUEST | {"forwarded_for": "192.0.2.1, ::1"}),
    "tight list": (f"a.example 192.0.2.1,10.0.0.1 - - {REST}", REQUEST | {"vhost": "a.example"}),
    "port": (f"192.0.2.1:4000 - - {REST}", REQUEST | {"client_port": 4000}),
    "IPv6": (f"2001:db8::1:80 - - {REST}", {"host": "2001:db8::1:80"}),
    "user with spaces": (f"pc.example - bo b {REST}", {"host": "pc.example", "user": "bo b"}),
    "zeros": ("\0" * 9 + WEB, REQUEST),
    "syslog": (f"Mar  2 11:00:00 w1 nginx[7]: {WEB}", REQUEST | {"hostname": "w1", "pid": "7"}),
    "syslog to a socket": (f"<190>Mar  2 11:00:00 nginx: {WEB}", REQUEST | {"severity": 6}),
    "rsyslog": (f"2026-03-02T10:00:00.1+00:00 w1 nginx: a.example {WEB}", REQUEST),
    "RFC 5424": (f"<190>1 2026-03-02T10:00:00Z w1 nginx - - - {WEB}", REQUEST),
    "Kubernetes": (f"2026-03-02T10:00:01Z stdout F {WEB}", REQUEST | {"stream": "stdout"}),
    "docker logs": (f"2026-03-02T10:00:01.000000001Z {WEB}", REQUEST),
    "compose": (f"web-1   | {WEB}", REQUEST | {"container": "web-1"}),
    "ALB": (
        ALB.format(client="192.0.2.1:4000", request="GET https://shop.example:443/a?b=1 HTTP/2.0"),
        REQUEST | {"vhost": "shop.example:443", "bytes": 512, "target_status": None},
    ),
    "ALB with later fields": (
        ALB.format(client="2001:db8::1:4000", request="- http://lb:80- -") + ' "a b"' * 14,
        {"host": "2001:db8::1", "method": None, "error_reason": "a b", "extra": '"a b" "a b"'},
    ),
    "Classic": (
        "2026-03-02T10:00:00.000000Z lb 192.0.2.1:4000 - -1 -1 -1 200 0 0 0"
        ' "GET http://shop.example:80/a?b=1 HTTP/1.1"',
        REQUEST | {"target": None, "target_processing_time": None},
    ),
    "NLB": (
        "tls 2.0 2026-03-02T10:00:00 net/lb/1 l1 192.0.2.1:4000 10.0.0.1:443 5 2 98 246 - arn - C"
        ' tlsv12 - shop.example h2 h2 "h2","http/1.1" 2026-03-02T10:00:00',
        {"host": "192.0.2.1", "time": TIME, "bytes": 246, "domain_name": "shop.example"},
    ),
    "S3": (
        S3.format(request='"GET /a?b=1 HTTP/1.1"')
        + " id= SigV4 C AuthHeader b.example TLSv1.3 - -",
        REQUEST | {"user": "arn:me", "user_agent": "Agent/1 (X)", "vhost": "b.example"},
    ),
    "S3 with no request": (S3.format(request="-"), {"path": None, "key": "a"}),
    "HAProxy": (
        f'Mar  2 10:00:00 lb haproxy[1]: {OF_HAPROXY} "GET https://s.example/a?b=1 HTTP/2.0"',
        REQUEST | {"time": WALL, "bytes": 512, "total_ms": 21, "server": "s1", "connect_ms": None},
    ),
    "HAProxy with headers": (
        HAPROXY.format(client="::1:80") + ' {a b|c} {} "GET / HTTP/1.1" 0/0 sni/TLSv1.3/C',
        {"host": "::1", "request_headers": "a b|c", "path": "/", "extra": "0/0 sni/TLSv1.3/C"},
    ),
    "HAProxy, cut": (f'{OF_HAPROXY} "GET /lon', {"method": "GET", "path": "/lon"}),
    "HAProxy for TCP": (
        "192.0.2.1:4000 [02/Mar/2026:10:00:00.000] db db/s1 0/0/5007 212 -- 0/0/0/0/3 0/0",
        {"host": "192.0.2.1", "time": WALL, "total_ms": 5007, "retries": 3},
    ),
    "IIS": (
        "#Fields: date time cs-method cs-uri-stem cs-uri-query c-ip cs(User-Agent) time-taken\r\n"
        "2026-03-02 10:00:00 GET /a b=1 fe80::1%3 Agent/1+(X) 15\r",
        {"host": "fe80::1%3", "time": TIME, "path": "/a", "query": "b=1", "time_taken": 15},
    ),
    "W3C with one date": (
        "#Date: 2026-03-02 00:00:00\n#Fields: time c-ip cs-uri cs(User-Agent)\n"
        '10:00:00 192.0.2.1 http://s.example/a "Agent/1 (X)"',
        {"time": TIME, "path": "/a", "user_agent": "Agent/1 (X)"},
    ),
    "CloudFront": (
        "#Version: 1.0\n#Fields: date time c-ip cs(Host) sc-status x-edge-result-type time-taken\n"
        "2026-03-02\t10:00:00\t2001:db8::1\tcdn.example\t000\tan error\t0.002",
        {
            "vhost": "cdn.example",
            "status": 0,
            "x_edge_result_type": "an error",
            "time_taken": 0.002,
        },
    ),
    "Zeek": (
        f"{ZEEK}#fields\ttime\thost\ttags\tports\tnone\tok\tuid\tnote\tgone\n"
        "#types\ttime\taddr\tset[enum]\tvector[port]\tset[string]\tbool\tstring\tstring\tcount\n"
        "1772445600.000000\t::1\ta,b\t80,-\t(empty)\tT\t007\t(empty)\t-\n#close\t2026-03-02-11-00-00",
        {"time": TIME, "tags": ["a", "b"], "ports": [80, None], "none": [], "ok": True}
        | {"uid": "007", "note": "", "gone": None},
    ),
    "logfmt": (
        r'time=2026-03-02T10:00:00Z host=h msg="a \"b\"\n\u00e9" n=5 ok url=/a?b=1 no= empty=""',
        {"time": TIME, "msg": 'a "b"\né', "n": 5, "ok": True, "url": "/a?b=1", "empty": ""},
    ),
}


def read(store, path, **options):
    """The rows in the order of their lines, but for messages, which follow the requests."""
    return store.load("t", path, dry_run=True, **options).first_rows.to_pylist()


def has(row, expected):
    assert {name: row[name] for name in expected} == expected


@pytest.mark.parametrize("name", LINES)
def test_a_line(store, write, name):
    line, expected = LINES[name]
    store.load("t", write("x.log", line + "\n"), key="host", time="time")
    (row,) = table_of(store, "t").to_pylist()
    has(row, expected)


@pytest.mark.parametrize(
    "prefix",
    ["10.0.0.1 ", "- ", "INFO access ", "2026-03-02 10:00:00 ", "a.example - ", "\0", "a.log:"],
)
def test_a_prefix_that_could_mean_anything_is_refused(store, write, prefix):
    with pytest.raises(InputError, match=r"line 1: .*Combined(?s:.*)--log-format") as error:
        store.load("t", write("x.log", f"{prefix}{WEB}\n" * 3), key="host")
    assert "--rejects" not in str(error.value)


@pytest.mark.parametrize(
    ("line", "given"),
    [
        (f"a.example:443 {WEB}", r'%h %l %u %t "%r" %>s %b "%{Referer}i" "%{User-agent}i"'),
        (f'{WEB} "10.0.0.1"', r'%h %l %u %t "%r" %>s %b "%{Referer}i" "%{User-agent}i"'),
        (S3.format(request="-").replace("Agent/1 (X)", 'a "b" c') + " id SigV4", None),
    ],
)
def test_fields_that_have_slipped_are_bad(store, write, line, given):
    first = WEB if given else S3.format(request="-")
    with pytest.raises(InputError, match="line 2"):
        store.load("t", write("x.log", f"{first}\n{line}\n"), key="host", log_format=given)


def test_a_log_that_was_truncated_after_more_bytes_than_a_line_may_have(store, write):
    path = write("x.log", bytes(17 * 2**20 + 1) + f"{WEB}\nnonsense\n".encode())
    with pytest.raises(InputError, match="line 2"):
        store.load("t", path, key="host")
    path = write("x.jsonl", bytes(5000) + b'{"k": 1}\n' + bytes(70) + b'{"k": 2}\n')
    assert read(store, path) == [{"k": 1}, {"k": 2}]


def test_fields_that_change_halfway_in_a_file_that_grows(store, write):
    lines = [
        "#Fields: date time c-ip cs-uri-stem",
        "2026-03-02 10:00:00 192.0.2.1 /a",
        "#Software: restarted",
        "#Fields: date time cs-uri-stem sc-status c-ip",
        "2026-03-02 10:01:00 /b 404 192.0.2.1",
        "2026-03-02 10:02:00 /c 200 192.0.2.1",
        "2026-03-02 10:03:00 192.0.2.1 /d",
    ]
    for count in (1, 5, 6):
        path = write("u_ex.log", "\n".join(lines[:count]) + "\n")
        if count > 1:
            store.load("t", path, key="host", time="time")
    found = table_of(store, "t").select(["path", "status"]).to_pydict()
    assert found == {"path": ["/a", "/b", "/c"], "status": [None, 404, 200]}
    with pytest.raises(InputError, match=r"line 7: .*#Fields lists(?s:.*)--rejects"):
        store.load("t", write("u_ex.log", "\n".join(lines) + "\n"))


def test_lines_that_are_no_requests_are_kept(store, write):
    lines = [
        "2019-03-02T09:59:00.5+01:00 lb haproxy[1]: Proxy web started.",
        f'Mar  2 10:00:00 lb haproxy[1]: {OF_HAPROXY.replace("2026", "2019")} "<BADREQ>"',
        "Mar  2 10:01:00 lb haproxy[1]: 192.0.2.1:4 [02/Mar/2019:10:01:00.000] web/1: SSL failure",
        "Mar  2 10:02:00 lb haproxy[1]: Server app/s1 is DOWN",
    ]
    store.load(
        "t", write("h.log", "\n".join(lines) + "\n"), key="host", time="time", timezone="UTC"
    )
    rows = store.sql(
        "select time::timestamp::text, host, path, message from t order by 1"
    ).to_arrow()
    assert [tuple(row.values()) for row in rows.to_pylist()] == [
        ("2019-03-02 09:59:00.5", None, None, "Proxy web started."),
        ("2019-03-02 10:00:00", "192.0.2.1", "<BADREQ>", None),
        ("2019-03-02 10:01:00", "192.0.2.1", None, "SSL failure"),
        ("2019-03-02 10:02:00", None, None, "Server app/s1 is DOWN"),
    ]


def test_syslog_gets_the_year_before_the_files_last_change(store, write, caplog):
    days = ["Dec 31", "Jan  1", "Feb 29"]
    path = write("messages", "".join(f"{day} 23:00:00 h cron[1]: ran\n" for day in days))
    os.utime(path, (changed := datetime(2026, 1, 5).timestamp(), changed))
    times = [row["time"] for row in read(store, path, time="time")]
    assert [str(time.date()) for time in times] == ["2025-12-31", "2026-01-01", "2024-02-29"]
    assert "no year" in caplog.text


def test_syslog_with_no_host_and_with_remarks(store, write):
    lines = [
        "-- Boot 1 --",
        "<13>Mar  2 10:00:00 sshd[1]: error: x",
        "Mar  2 10:00:00 h a: b=1 c=2",
    ]
    rows = read(store, write("x", "\n".join([*lines, lines[2], lines[2], ""])), key="hostname")
    assert [(row["hostname"], row["app"], row["message"]) for row in rows[:3]] == [
        (None, None, "Boot 1"),
        (None, "sshd", "error: x"),
        ("h", "a", "b=1 c=2"),
    ]


def test_w3c_past_midnight_on_a_local_clock(store, write):
    header = "#Time Format: Local\n#Date: 2026-03-01 23:59:00\n#Fields: time c-ip\n"
    rows = read(store, write("x", header + "23:59:30 ::1\n10:00:00 ::1\n"), time="time")
    assert [row["time"] for row in rows] == [datetime(2026, 3, 1, 23, 59, 30), WALL]


@pytest.mark.parametrize("key", ["id", None])
def test_csv_with_a_line_of_a_log_in_a_cell(store, write, key):
    line = "192.0.2.1:4000 [02/Mar/2026:10:00:00.000] db db/s1 0/0/5007 212 -- 0/0/0/0/3 0/0"
    assert read(store, write("x", f"line,id\n{line},1\n"), key=key) == [{"line": line, "id": 1}]


def test_syslog_of_rfc_5424(store, write):
    data = r'[a@1 b="c\] d"][e@1 f="g"]'
    lines = [f"<165>1 2026-03-02T11:00:00+01:00 h app 7 ID {data}{end}" for end in ("", " \ufeff-")]
    lines.append("<0>1 - - - - - -")
    first, second, third = read(store, write("x.log", "\n".join(lines) + "\n"))
    has(first, {"time": TIME, "facility": 20, "severity": 5, "structured_data": data})
    has(second, {"msgid": "ID", "structured_data": data, "message": "-"})
    assert set(third.values()) == {0, None}


def kubernetes(stream, part, is_whole):
    return f"2026-03-02T10:00:01Z {stream} {'F' if is_whole else 'P'} {part}\n"


def docker(stream, part, is_whole):
    record = {"log": part + "\n" * is_whole, "stream": stream, "time": "2026-03-02T10:00:01Z"}
    return json.dumps(record) + "\n"


@pytest.mark.parametrize("block_bytes", [64, 2**20])
@pytest.mark.parametrize("wrap", [kubernetes, docker])
@pytest.mark.parametrize("line", [WEB, '{"host": "192.0.2.1", "path": "/a?b=1", "stream": "x"}'])
def test_split_lines_are_joined(store, write, monkeypatch, line, wrap, block_bytes):
    for module in (survey, text):
        monkeypatch.setattr(module, "READ_BYTES", block_bytes)
    parts = [("stdout", line[:10], False), ("stderr", "oh ", False), ("stdout", line[10:30], False)]
    parts += [("stderr", "no", True), ("stdout", line[30:], True), ("stdout", line, True)]
    path = write("0.log", "".join(wrap(*part) for part in parts))
    store.load("t", path, key="host", time="time", format="log")
    found = store.sql("select host, path, message, time is not null from t order by 1").to_arrow()
    assert [tuple(row.values()) for row in found.to_pylist()] == [
        *[("192.0.2.1", "/a?b=1", None, True)] * 2,
        (None, None, "oh no", True),
    ]


@pytest.mark.parametrize("wrap", [kubernetes, docker])
def test_a_containers_log_that_grows(store, write, wrap):
    parts = [("stdout", WEB, True), ("stdout", WEB[:-5], False), ("stdout", WEB[-5:], True)]
    parts.append(("stderr", "a quiet night", True))
    for count, added in ((2, 1), (3, 1), (4, 1)):
        path = write("0.log", "".join(wrap(*part) for part in parts[:count]))
        assert store.load("t", path, key="host", time="time", format="log").rows == added
    assert set(table_of(store, "t")["user_agent"].to_pylist()) == {"Agent/1 (X)", None}


def test_dockers_file_is_json_unless_it_is_called_a_log(store, write, caplog):
    (row,) = read(store, write("c-json.log", docker("stdout", WEB, True)))
    assert list(row) == ["log", "stream", "time"] and "--format log" in caplog.text


FORMATS = {
    "nginx": (
        """log_format timed escape=default '$remote_addr - $remote_user [$time_local] ' # who
            '"$request" $status $body_bytes_sent $upstream_addr '
            '"$http_user_agent" rt=$request_time';""",
        '192.0.2.1 - bo b [02/Mar/2026:10:00:00 +0000] "GET /a?b=1 HTTP/1.1" 200 5'
        r' 10.0.0.1:80, 10.0.0.2:80 "A \"1\"" rt=0.250',
        REQUEST
        | {"user": "bo b", "upstream_addr": "10.0.0.1:80, 10.0.0.2:80"}
        | {"user_agent": 'A "1"', "request_time": 0.25, "bytes": 5},
    ),
    "nginx, bare": (
        r"$msec|$http_x_forwarded_for|$host|$request_method\t$uri$is_args${args}|$status|$cookie_id",
        "1772445600.000|192.0.2.1, 10.0.0.1|s.example|GET\t/a?b=1|200|007",
        REQUEST | {"vhost": "s.example", "cookie_id": "007"},
    ),
    "Apache": (
        r'LogFormat "%v:%p %h %l %u %t \"%r\" %>s %O \"%{Referer}i\" \"%{User-Agent}i\" %D" timed',
        f"s.example:443 {WEB} 1500",
        REQUEST | {"server_port": 443, "bytes": 512, "referer": None, "request_us": 1500},
    ),
    "Apache, with its own time": (
        "%{%Y-%m-%d %H:%M:%S}t.%{msec_frac}t %{c}a %m %U%q %s 100%% %{id}C",
        "2026-03-02 10:00:00.000 192.0.2.1 GET /a?b=1 200 100% x",
        REQUEST | {"time": WALL, "cookie_id": "x"},
    ),
    "with no brackets": (
        "$remote_addr:$remote_port $time_local $request $status",
        "2001:db8::1:4000 02/Mar/2026:11:00:00 +0100 GET /a?b=1 HTTP/1.1 200",
        REQUEST | {"host": "2001:db8::1", "client_port": 4000},
    ),
    "with a time in parts": (
        r"%{c}a %a %{%Y-%m-%d}t\t%{%H:%M:%S}t %r",
        "10.0.0.1 192.0.2.1 2026-03-02\t10:00:00 GET /a HTTP/1.1",
        {"host": "192.0.2.1", "peer_addr": "10.0.0.1", "time": WALL, "path": "/a"},
    ),
    "with seconds and their fraction": (
        "%h %{sec}t.%{msec_frac}t",
        "::1 1772445600.250",
        {"time": TIME.replace(microsecond=250_000)},
    ),
    "within an envelope": (
        "$remote_addr $time_iso8601 $request_uri",
        "Mar  2 10:00:00 w1 nginx: 192.0.2.1 2026-03-02T10:00:00+00:00 /a",
        {"host": "192.0.2.1", "time": TIME, "path": "/a", "app": "nginx"},
    ),
    "that looks like an envelope": (
        "$time_iso8601 $remote_addr $request_uri",
        "2026-03-02T10:00:00+00:00 192.0.2.1 /a",
        {"host": "192.0.2.1", "time": TIME, "path": "/a"},
    ),
}


@pytest.mark.parametrize("name", FORMATS)
def test_a_servers_own_format(store, write, name):
    given, line, expected = FORMATS[name]
    (row,) = read(store, write("x.log", line + "\n"), log_format=given, key="host", time="time")
    has(row, expected)


@pytest.mark.parametrize(
    ("given", "error", "message"),
    [
        (" -  [] ", UsageError, "single quotes"),
        ("%h %J", UsageError, "no %J"),
        ("$remote_addr $status", InputError, "line 1: the line does not match --log-format"),
    ],
)
def test_a_wrong_format(store, write, given, error, message):
    with pytest.raises(error, match=message):
        store.load("t", write("x.log", WEB + "\n"), key="host", log_format=given)


@pytest.mark.parametrize(
    "line",
    [
        "2026-03-02 10:00:00,123 INFO [main] user bo came in",
        "2026-03-02T10:00:00Z INFO app.web: user bo came in",
        "bo came in",
    ],
)
def test_an_unknown_format_says_so(store, write, line):
    with pytest.raises(InputError, match=r"unknown format(?s:.*)--log-format.*--pattern"):
        store.load("t", write("app.log", f"{line}\n" * 3), key="user")


def test_a_file_whose_rows_are_all_bad_makes_no_table(store, write, tmp_path):
    with pytest.raises(InputError, match=r"every row .* another format"):
        store.load("t", write("x", "a\nb\n"), key="host", format="log", rejects=tmp_path / "bad")


def test_a_dry_run(cli, write, tmp_path):
    path, rejects = write("x.log", f"{WEB}\nnonsense\n"), tmp_path / "bad.csv"
    done = cli("load", "t", path, "--dry-run", "--rejects", rejects)
    lines = [line.split() for line in done.stdout.splitlines()]
    assert lines[0] == ["format:", "a", "web", "log"] and ["status", "int64", "200"] in lines
    assert lines[-1][0] == "192.0.2.1" and "1 row into t and set aside 1 bad row" in done.stderr
    assert not rejects.exists() and not (tmp_path / "store").exists()
    cli("load", "t", path, "--key", "host", "--rejects", rejects)
    cli("load", "t", write("y.log", WEB + " more\n"), "--dry-run", "--replace")
    assert len(cohabit.open(tmp_path / "store").history()) == 1
