"""A real S3 server on loopback, SeaweedFS, behind a proxy that counts and spoils requests."""

import http.client
import json
import os
import shutil
import socket
import subprocess
import threading
import time
from contextlib import ExitStack, closing, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from itertools import count
from pathlib import Path
from urllib.parse import urlsplit

KEY, SECRET, BUCKET = "made-up-key", "made-up-secret", "bucket"


def find_weed():
    beside = Path(__file__).parent.parent / ".venv" / "seaweedfs" / "bin"
    return shutil.which("weed", path=f"{beside}{os.pathsep}{os.environ['PATH']}")


class Proxy(ThreadingHTTPServer):
    """`fault(method, path)` may give a status to answer with, or "cut".

    `before_cut(size)` is called when so many bytes of a cut reply have been sent.
    """

    daemon_threads = True
    request_queue_size = 128

    def __init__(self, port):
        super().__init__(("127.0.0.1", 0), _Forwarder)
        self.port, self.requests, self.sent = port, [], 0
        self.fault = lambda method, path: None
        self.before_cut = lambda size: None
        self.endpoint = f"http://127.0.0.1:{self.server_port}"
        threading.Thread(target=self.serve_forever, args=[0.02], daemon=True).start()

    def spoil(self, faults, when=lambda method, path: True):
        """The next requests for which `when` holds get these, one each. Returns those left."""
        left = list(faults)
        self.fault = lambda method, path: left.pop(0) if left and when(method, path) else None
        return left

    def of_objects(self, method, part=""):
        """The paths of the requests for single objects."""
        paths = (urlsplit(path).path for own, path in self.requests if own == method)
        return [path for path in paths if path.rstrip("/").count("/") > 1 and part in path]

    def handle_error(self, request, address):
        """Clients hang up, as they should."""

    def close(self):
        self.shutdown()
        self.server_close()


class _Forwarder(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def forward(self):
        self.server.requests.append((self.command, self.path))
        body, fault = self.body(), self.server.fault(self.command, self.path)
        if isinstance(fault, int):
            code = "SlowDown" if fault == 503 else "AccessDenied"
            data = f"<Error><Code>{code}</Code><Message>{code}</Message></Error>".encode()
            return self.answer(fault, {"Content-Length": len(data)}.items(), data)
        with closing(http.client.HTTPConnection("127.0.0.1", self.server.port)) as upstream:
            headers = {name: value for name, value in self.headers.items() if name != "Expect"}
            upstream.request(self.command, self.path, body, headers)
            reply = upstream.getresponse()
            data = reply.read()
        headers = [(n, v) for n, v in reply.getheaders() if n.lower() != "transfer-encoding"]
        if reply.getheader("Content-Length") is None:
            headers.append(("Content-Length", len(data)))
        self.close_connection |= fault == "cut"
        if fault != "cut":
            self.answer(reply.status, headers, data)
        elif data:
            self.answer(reply.status, headers, data[: len(data) // 2])
            self.server.before_cut(len(data) // 2)
        return None

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = forward

    def body(self):
        return self.rfile.read(int(self.headers.get("Content-Length", 0)))

    def answer(self, status, headers, data):
        self.send_response_only(status)
        for name, value in headers:
            self.send_header(name, str(value))
        self.end_headers()
        if self.command != "HEAD":
            self.server.sent += len(data)
            self.wfile.write(data)

    def log_message(self, *arguments):
        pass


class S3Server:
    """`files` is a client that goes round the proxy."""

    def __init__(self, directory):
        import s3fs

        assert find_weed(), "SeaweedFS is not installed"
        credentials = [{"accessKey": KEY, "secretKey": SECRET}]
        identity = {"name": "tests", "credentials": credentials, "actions": ["Admin"]}
        (directory / "s3.json").write_text(json.dumps({"identities": [identity]}))
        ports = dict(zip(_PORTS, _free_ports(len(_PORTS)), strict=True))
        options = {
            "dir": directory,
            "ip": "127.0.0.1",
            "ip.bind": "127.0.0.1",
            "master.telemetry": "false",
            "master.volumeSizeLimitMB": 2000,
            "master.electionTimeout": "200ms",
            "master.heartbeatInterval": "50ms",
            "volume.max": 50,
            "volume.minFreeSpace": 0,
            "s3": "true",
            "s3.config": directory / "s3.json",
            "s3.port.iceberg": 0,
            **ports,
        }
        with (directory / "log").open("w") as log:
            command = [find_weed(), "server", *(f"-{n}={value}" for n, value in options.items())]
            self.process = subprocess.Popen(command, cwd=directory, stdout=log, stderr=log)
        self.endpoint, self.proxy = f"http://127.0.0.1:{ports['s3.port']}", Proxy(ports["s3.port"])
        self.environment = {
            "AWS_ENDPOINT_URL": self.proxy.endpoint,
            "AWS_ACCESS_KEY_ID": KEY,
            "AWS_SECRET_ACCESS_KEY": SECRET,
            "AWS_DEFAULT_REGION": "us-east-1",
            "AWS_EC2_METADATA_DISABLED": "true",
        }
        os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
        self.files = s3fs.S3FileSystem(
            key=KEY,
            secret=SECRET,
            endpoint_url=self.endpoint,
            client_kwargs={"region_name": "us-east-1"},
            config_kwargs={"signature_version": "s3v4"},
            use_listings_cache=False,
        )
        self._folders = count()
        try:
            self._wait(ports["s3.port"], directory / "log")
        except BaseException:
            self.close()
            raise

    def fresh(self):
        self.proxy.spoil([])
        self.proxy.requests.clear()
        self.url = f"s3://{BUCKET}/folder-{next(self._folders)}"
        return self

    def close(self):
        self.proxy.close()
        self.process.kill()
        self.process.wait()

    def _wait(self, port, log):
        deadline = time.monotonic() + 90
        while time.monotonic() < deadline and self.process.poll() is None:
            with suppress(OSError):
                socket.create_connection(("127.0.0.1", port)).close()
                with suppress(FileExistsError):
                    self.files.mkdir(BUCKET)
                self.files.pipe_file(f"{BUCKET}/ready", b"yes")
                return
            time.sleep(0.1)
        raise AssertionError(f"SeaweedFS has not started:\n{log.read_text()[-2000:]}")


_PORTS = [
    f"{part}.port{kind}" for part in ("master", "volume", "filer", "s3") for kind in ("", ".grpc")
]


def _free_ports(number):
    with ExitStack() as stack:
        sockets = [
            stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(number)
        ]
        return [each.getsockname()[1] for each in sockets]
