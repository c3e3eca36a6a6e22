"""The default logs of proxies and clouds, their quoting, and their ways of saying "none"."""

import pytest
from helpers import table_of
from test_server_logs import ALB, REQUEST, TIME, WEB, has, read

from cohabit import InputError

pytestmark = pytest.mark.embedded

FIELDS = (
    "version account-id interface-id srcaddr dstaddr srcport dstport protocol packets bytes"
    " start end action log-status"
)
FLOW = (
    "2 012345678901 eni-1 192.0.2.1 198.51.100.7 4000 443 6 3 512 1772445600 1772445660 ACCEPT OK"
)
NO_FLOW = "2 012345678901 eni-1 - - - - - - - 1772445600 1772445660 - NODATA"
OF_FLOW = {"account_id": "012345678901", "srcaddr": "192.0.2.1", "dstport": 443, "start": TIME}
GATEWAY = (
    "6 TransitGateway 012345678901 tgw-1 tgw-attach-1 012345678901 - vpc-1 - subnet-1 - eni-1 -"
    " use1-az1 - tgw-attach-2 192.0.2.1 198.51.100.7 4000 443 6 3 512 1772445600 1772445660 OK"
    " IPv4 2 0 0 0 18 us-east-1 ingress - -"
)
BEGUN = '[2026-03-02T10:00:00.000Z] "GET /a?b=1 HTTP/1.1" 200 - '
SIZES = '34 512 14 12 "{}" "Probe/1.0" "id-1" "shop.example" "198.51.100.7:8080"'
ENVOY = BEGUN + SIZES.format("192.0.2.1")
MESH = SIZES.format("-") + " outbound|80||shop 10.0.0.1:1 10.0.0.2:80 192.0.2.1:4000 - default"
ISTIO = f'{BEGUN}via_upstream - "-" {MESH}'
OF_ENVOY = REQUEST | {"bytes": 512, "received_bytes": 34, "duration_ms": 14, "upstream_ms": 12}
OF_ENVOY |= {"user_agent": "Probe/1.0", "vhost": "shop.example", "response_flags": None}
SQUID = (
    "1772445600.000     14 192.0.2.1 TCP_MISS/200 512 GET http://shop.example/a?b=1 -"
    " HIER_DIRECT/198.51.100.7 text/html"
)
AZURE = (
    "{};2026-03-02T10:00:00.0000000Z;GetBlob;Success;{};14;12;anonymous;;shop;blob;"
    '"https://shop.example/a?b=1&amp;c=2";"/shop/a";id-1;0;192.0.2.1:4000;2025-01-05;200;0;300;'
    '512;;;;""0x1"";Monday, 02-Mar-26 09:00:00 GMT;;"Probe/1.0 (a; &quot;b&quot;)";;"c-1"'
)
W3C = "#Fields: date time c-ip sc-status cs(User-Agent) cs(Cookie) sc-bytes\n"
OF_W3C = {"host": "192.0.2.1", "time": TIME, "status": 200, "bytes": None}

LINES = {
    "flow": (f"{FIELDS}\n{FLOW}", OF_FLOW | {"bytes": 512, "end": TIME.replace(minute=1)}),
    "no flow": (
        f"{FIELDS}\n{NO_FLOW}",
        {"srcaddr": None, "bytes": None, "action": None, "log_status": "NODATA", "start": TIME},
    ),
    "flow with chosen fields": (
        "action tcp-flags new-field srcaddr start\r\nREJECT 2 007 2001:db8::1 1772445600\r",
        {"tcp_flags": 2, "new_field": "007", "srcaddr": "2001:db8::1", "start": TIME},
    ),
    "flow with no header": (FLOW, OF_FLOW),
    "flow from CloudWatch": (f"2026-03-02T10:00:00.000Z {FLOW}", OF_FLOW | {"logged_at": TIME}),
    "gateway": (GATEWAY, OF_FLOW | {"packets_lost_no_route": 2, "tgw_dst_eni": None}),
    "Envoy": (ENVOY, OF_ENVOY | {"request_id": "id-1", "upstream_host": "198.51.100.7:8080"}),
    "Envoy behind proxies": (
        BEGUN + SIZES.format("192.0.2.1,10.0.0.1") + ' "more" 5',
        OF_ENVOY | {"forwarded_for": "192.0.2.1,10.0.0.1", "extra": '"more" 5'},
    ),
    "Envoy with quotes": (ENVOY.replace("/1.0", ' "x" \\'), {"user_agent": 'Probe "x" \\'}),
    "Envoy for TCP": (
        '[2026-03-02T10:00:00.000Z] "- - -" 0 UF,URX 0 0 9 - "-" "-" "-" "-" "-"',
        dict.fromkeys(["host", "method", "path", "protocol", "upstream_ms", "upstream_host"])
        | {"status": 0, "response_flags": "UF,URX"},
    ),
    "Istio": (ISTIO, OF_ENVOY | {"client_port": 4000, "route_name": "default"}),
    "Istio behind a proxy": (
        ISTIO.replace('12 "-"', '12 "192.0.2.9"'),
        {"host": "192.0.2.9", "client_port": None, "peer_addr": "192.0.2.1"},
    ),
    "Istio with no details": (f'{BEGUN}"TLS error: x" {MESH}', OF_ENVOY),
    "Istio with Mixer": (f'{BEGUN}"-" "-" {MESH.removesuffix(" default")}', OF_ENVOY),
    "Istio from kubectl": (f"[pod/shop/istio-proxy] {ISTIO}", OF_ENVOY),
    "Squid": (SQUID, REQUEST | {"vhost": "shop.example", "result": "TCP_MISS", "user": None}),
    "Squid's tunnel": (
        "1772445600.000 1234567 ::1 NONE_NONE/000 0 CONNECT shop.example:443 bo HIER_NONE/- -",
        {"vhost": "shop.example:443", "user": "bo", "peer": None, "duration_ms": 1234567},
    ),
    "Traefik with no answer": (
        WEB.replace("200 512", "0 0") + ' 7 "shop@docker" "http://10.0.0.1:80" 14ms',
        REQUEST | {"status": 0, "extra": '7 "shop@docker" "http://10.0.0.1:80" 14ms'},
    ),
    "Apache's empty user": (WEB.replace("- - ", '- "" '), REQUEST | {"user": None}),
    "HAProxy with no answer": (
        "192.0.2.1:4000 [02/Mar/2026:10:00:00.000] web web/<NOSRV> -1/-1/-1/-1/9 -1 0 - - CR--"
        ' 1/1/0/0/0 0/0 "<BADREQ>"',
        dict.fromkeys(["request_ms", "queue_ms", "connect_ms", "response_ms", "status"])
        | {"total_ms": 9},
    ),
    "ALB's connections": (
        '2026-03-02T10:00:00.000000Z 192.0.2.1 4000 443 TLSv1.3 C - "CN=a b" - - Success TID_1',
        {
            "host": "192.0.2.1",
            "time": TIME,
            "tls_handshake_latency": None,
            "conn_trace_id": "TID_1",
        },
    ),
    "Route 53": (
        "1.0 2026-03-02T10:00:00.000Z Z1 shop.example AAAA NOERROR UDP AMS1 192.0.2.1 -",
        {"host": "192.0.2.1", "time": TIME, "query_type": "AAAA", "client_subnet": None},
    ),
    "Azure": (
        AZURE.format("1.0", 200),
        {"host": "192.0.2.1", "time": TIME, "path": "/a?b=1&c=2", "status": 200, "bytes": 512}
        | {"user_agent": 'Probe/1.0 (a; "b")', "etag": '"0x1"', "request_content_length": None},
    ),
    "Azure, interrupted": (
        AZURE.format("2.0", "Unknown") + ';"u-1";"t-1";;;;;;"[{"action":"read", "by":"x"}]"',
        {
            "status": None,
            "tenant_id": "t-1",
            "authorization_detail": '[{"action":"read", "by":"x"}]',
        },
    ),
    "W3C in quotes": (
        W3C + '"2026-03-02" "10:00:00" "192.0.2.1" "200" "a ""b"" c\\" d="" "-"',
        OF_W3C | {"user_agent": 'a "b" c\\', "cookie": 'd=""'},
    ),
    "W3C in quotes, with tabs": (
        W3C + '"2026-03-02"\t10:00:00\t"192.0.2.1"\t"200"\t"a ""b"""\t""\t""',
        OF_W3C | {"user_agent": 'a "b"', "cookie": None},
    ),
    "Global Accelerator": (
        "version aws_account_id accelerator_id client_ip client_port gip gip_port protocol bytes"
        " start_time end_time log_status globalaccelerator_source_ip direction\n"
        "2.0 012345678901 a-1 192.0.2.1 4000 203.0.113.1 80 TCP 512 1772445600 1772445610 OK -"
        " INGRESS",
        {"aws_account_id": "012345678901", "client_port": 4000, "protocol": "TCP"}
        | {"bytes": 512, "start_time": TIME, "globalaccelerator_source_ip": None},
    ),
    "logfmt": ('a=1 b=- c="-" d=-1 e=--', {"b": None, "c": None, "d": -1, "e": "--"}),
    "W3C with stray quotes": (
        W3C + '2026-03-02\t10:00:00\t192.0.2.1\t200\t"a" b\tc\t-',
        OF_W3C | {"user_agent": '"a" b'},
    ),
    "W3C with backslashes": (
        W3C + '2026-03-02 10:00:00 "192.0.2.1" 200 "a \\"b\\" c" - -',
        OF_W3C | {"user_agent": 'a \\"b\\" c'},
    ),
}


@pytest.mark.parametrize("name", LINES)
def test_a_line(store, write, name):
    line, expected = LINES[name]
    (row,) = read(store, write("x.log", line + "\n"))
    has(row, expected)


@pytest.mark.parametrize(
    ("good", "bad"),
    [
        (f"{FIELDS}\n{FLOW}", FLOW + " more"),
        (f"{FIELDS}\n{FLOW}", FLOW.replace(" 443 ", " https ")),
        (f"{ENVOY}\n{ENVOY}", ENVOY[:-20]),
        (f"{ENVOY}\n{ENVOY}", ENVOY.replace("Probe/1.0", 'a" "b')),
        (f"{ISTIO}\n{ISTIO}", ISTIO.replace("Probe/1.0", 'a" "b')),
        (f"{SQUID}\n{SQUID}", SQUID.replace("0.000", "0.0.0")),
        (W3C + "2026-03-02 10:00:00 ::1 200 - - -", '2026-03-02 10:00:00 ::1 "OK" - - -'),
    ],
    ids=range(7),
)
def test_a_line_whose_fields_do_not_fit_is_bad(store, write, good, bad):
    with pytest.raises(InputError, match="line 3: the line "):
        read(store, write("x.log", f"{good}\n{bad}\n"))


def test_flow_logs_that_were_joined_and_grow(store, write):
    lines = [FIELDS, FLOW, FIELDS, NO_FLOW, "bytes start srcaddr", "7 1772445601 192.0.2.1"]
    for added in ([], ["9 1772445602 192.0.2.1"]):
        store.load("t", write("x", "\n".join([*lines, *added, ""])), key="srcaddr", time="start")
    found = store.sql("select srcaddr, sum(bytes), count(*) from t group by 1 order by 1")
    assert [tuple(row.values()) for row in found.to_arrow().to_pylist()] == [
        ("192.0.2.1", 528, 3),
        (None, None, 1),
    ]


def test_a_flow_log_fits_a_table_that_was_loaded_as_csv(store, write):
    store.load("t", write("x", f"{FIELDS}\n{FLOW}\n"), key="interface-id", delimiter=" ")
    store.load("t", write("y", f"{FIELDS}\n{NO_FLOW}\n"))
    table = table_of(store, "t")
    assert table.column_names == FIELDS.split() and table["end"].to_pylist() == [1772445660] * 2


def test_words_are_no_header_of_a_flow_log(store, write):
    assert read(store, write("x", "the srcaddr is\nnot here\n")) == [{"the srcaddr is": "not here"}]


def test_gos_nil_among_numbers_is_null(store, write):
    found = read(store, write("x.log", 'k=1 n=5\nk=2 n=<nil>\nk=3 n="<nil>"\n'))
    assert [row["n"] for row in found] == [5, None, None]


def test_envoys_notices_are_messages(store, write):
    notices = [
        "2026-03-02T09:59:00.000000Z\tinfo\tready",
        "[2026-03-02 09:59:01.000][1][info][main] up",
    ]
    rows = read(store, write("x", "\n".join([*notices, ISTIO, ""])), key="host", time="time")
    assert [(row["message"], row["host"]) for row in rows] == [
        *((notice, None) for notice in notices),
        (None, "192.0.2.1"),
    ]


@pytest.mark.parametrize(
    ("around", "own_key"),
    [("2026-03-02T10:00:01Z stdout F ", "stream"), ("Mar  2 10:00:00 w1 proxy[7]: ", "hostname")],
)
@pytest.mark.parametrize("line", [ISTIO, SQUID], ids=["Istio", "Squid"])
def test_an_envelope_is_opened_for_a_key_within_it(store, write, line, around, own_key):
    path = write("x", f"{around}{line}\n")
    has(read(store, path, key="host", time="time")[0], REQUEST)
    has(read(store, path, key=own_key)[0], {"message": line})


def test_a_load_balancers_missing_time_is_in_no_mean(store, write):
    line = ALB.format(client="192.0.2.1:4000", request="GET http://a/ HTTP/1.1")
    lines = [line.replace("0.001 0.020 -1", times) for times in ("0.5 0.5 0.5", "-1 -1.000 -1")]
    store.load("t", write("x", "\n".join([*lines, ""])), key="host")
    means = store.sql("select avg(columns('processing_time')) from t").to_arrow()
    assert list(means.to_pylist()[0].values()) == [0.5] * 3


INGRESS = (
    '$remote_addr - $remote_user [$time_local] "$request" $status $body_bytes_sent "$http_referer"'
    ' "$http_user_agent" $request_length $request_time [$proxy_upstream_name]'
    " [$proxy_alternative_upstream_name] $upstream_addr $upstream_response_length"
    " $upstream_response_time $upstream_status $req_id"
)
FORMATS = [
    ("%h %<s %>s", "::1 302 200", {"status": 200, "status_2": "302"}),
    ("%h %s %>s", "::1 302 200", {"status": 200, "status_2": "302"}),
    ("%h %>s %<s", "::1 200 302", {"status": 200, "status_2": "302"}),
    ("%h %<s", "::1 302", {"status": 302}),
    ("%h %>U %U %<u %u", "::1 /error /a al bo", {"path": "/a", "uri": "/error", "user": "bo"}),
    ("%{c}h %h", "10.0.0.1 192.0.2.1", {"host": "192.0.2.1", "host_2": "10.0.0.1"}),
    ("%{end:sec}t %{begin:sec}t", "1772445660 1772445600", {"time": TIME}),
    ('%!200,304>s "%400{Referer}i" %{Sum}^ti', '- "-" x', {"status": None, "trailer_sum": "x"}),
    ("${start} ${srcaddr} ${log-status}", "1772445600 - NODATA", {"start": TIME, "srcaddr": None}),
    (
        INGRESS,
        f"{WEB} 90 0.014 [shop-80] [] 10.0.0.1:80, 10.0.0.2:80 : 10.0.0.3:80 0, 0 : 512"
        " 0.001, - : 0.012 502, 404 : 200 id-1",
        REQUEST
        | {"request_time": 0.014, "proxy_alternative_upstream_name": None, "req_id": "id-1"}
        | {"upstream_response_time": "0.001, - : 0.012", "upstream_status": "502, 404 : 200"},
    ),
]


@pytest.mark.parametrize(("given", "line", "expected"), FORMATS, ids=range(len(FORMATS)))
def test_a_given_format(store, write, given, line, expected):
    (row,) = read(store, write("x.log", line + "\n"), log_format=given)
    has(row, expected)


@pytest.mark.parametrize("names", ["k,doc,title", "doc,title,k", "title,k,doc"])
@pytest.mark.parametrize("has_header", [False, True])
def test_tsv_with_json_and_quotes_that_enclose_nothing(store, write, names, has_header):
    rows = [
        {"k": k, "doc": '{"a": "b", "c": ""}', "title": title}
        for k, title in enumerate(["cups", '"Blue" mugs', "jugs"])
    ]
    lines = [[str(row[name]) for name in names.split(",")] for row in rows]
    lines = [names.split(",")] * has_header + lines
    path = write("x.tsv", "".join("\t".join(line) + "\n" for line in lines))
    options = {} if has_header else {"header": False, "names": names}
    assert read(store, path, key="k", **options) == rows


def test_stray_quotes_beside_enclosing_ones_get_a_hint(store, write):
    path = write("x.tsv", '1\t"cups"\n2\t"Blue" mugs\n')
    with pytest.raises(InputError, match=r"line 2: .*Blue(?s:.*)--no-quotes"):
        read(store, path, header=False)
    assert read(store, path, header=False, quotes=False)[1]["column_2"] == '"Blue" mugs'


def test_an_envelope_is_still_opened_after_its_key_is_renamed(store, write):
    around = "2026-03-02T10:00:00.000000000Z stdout F "
    store.load("t", write("a", f"{around}{ENVOY}\n"), key="host")
    store.alter("t", rename={"host": "client"})
    store.load("t", write("b", f"{around}{ENVOY.replace('id-1', 'id-2')}\n"))
    loaded = table_of(store, "t").select(["client", "bytes"]).to_pylist()
    assert loaded == [{"client": "192.0.2.1", "bytes": 512}] * 2


def test_syslog_is_still_opened_after_its_own_time_is_dropped(store, write):
    line = 'Mar  2 10:00:00 w1 nginx: 192.0.2.1 - - [02/Mar/2026:10:00:00 +0000] "GET /" 200 {}\n'
    store.load("t", write("a", line.format(1)), key="hostname")
    store.alter("t", drop="logged_at")
    store.load("t", write("b", line.format(2)))
    assert set(table_of(store, "t")["bytes"].to_pylist()) == {1, 2}
