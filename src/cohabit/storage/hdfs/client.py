"""The few things that Cohabit asks of HDFS. Paths are absolute, and failures are `OSError`s."""

import threading
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any, NamedTuple
from urllib.parse import urlsplit

from cohabit.common.units import MIB
from cohabit.errors import StoreError
from cohabit.storage.hdfs import login
from cohabit.storage.hdfs.java import HdfsError, hadoop, java_class, jpype, translated

LOCATOR_ATTRIBUTE = "user.cohabit.locator"

_UNREACHABLE = {"ConnectException", "ConnectTimeoutException", "NoRouteToHostException"}
_NOT_AUTHENTICATED = {"GSSException", "KerberosAuthException"}
_SITE_HINT = (
    "set HADOOP_CONF_DIR to the directory with the cluster's core-site.xml and hdfs-site.xml"
)
_MOST_OPEN = 256


class DataNode(NamedTuple):
    """A DataNode, as the NameNode reports it."""

    host: str
    ip: str
    port: int
    rack: str
    free_bytes: int


class FileStatus(NamedTuple):
    """A file's size, and what tells it from a later file of the same path."""

    size: int
    version: tuple[int, int]
    """The modification time and file id, which change when the file does."""


@cache
def client(url: str) -> "Client":
    """Return this process's one client for a URL."""
    return Client(url)


class Client:
    """The file system of one NameNode or nameservice. Threads may share it."""

    def __init__(self, url: str) -> None:
        self._url = url
        self._streams: dict[str, Any] = {}
        self._lock = threading.Lock()
        self._user: Any = None
        self._fs: Any = None
        try:
            with translated():
                self._configuration = hadoop("hdfs.HdfsConfiguration")()
                self._connect()
        except HdfsError as error:
            raise self._explained(error) or StoreError(f"cannot use {url}: {error}") from error

    def data_nodes(self) -> list[DataNode] | None:
        """Return the live DataNodes, or None if the NameNode does not list them for this user."""
        try:
            with self._asking():
                live = hadoop("hdfs.protocol.HdfsConstants$DatanodeReportType").LIVE
                return [
                    DataNode(
                        n.getHostName(),
                        n.getIpAddr(),
                        int(n.getXferPort()),
                        n.getNetworkLocation(),
                        int(n.getRemaining()) * n.isInService(),
                    )
                    for n in self._fs.getDataNodeStats(live)
                ]
        except HdfsError as error:
            if error.kind == "AccessControlException":
                return None
            raise

    def status(self, path: str) -> FileStatus:
        with self._asking():
            found = self._fs.getFileStatus(_path(path))
            return FileStatus(
                int(found.getLen()), (int(found.getModificationTime()), int(found.getFileId()))
            )

    def is_closed(self, path: str) -> bool:
        """Return whether a file's writer has closed it. Until then, its size lags behind."""
        with self._asking():
            return bool(self._fs.isFileClosed(_path(path)))

    def blocks(self, path: str) -> list[set[str]]:
        """Return the `ip:port` of each block's replicas that are not known to be corrupt."""
        with self._asking():
            found = self._fs.getFileBlockLocations(_path(path), 0, 2**62)
            return [set() if block.isCorrupt() else set(block.getNames()) for block in found]

    def files_below(self, directory: str) -> Iterator[tuple[str, int]]:
        """Yield the path and size of each file at or below a path."""
        found = []
        with suppress(FileNotFoundError), self._asking():
            for each in self._fs.listStatus(_path(directory)):
                found.append(
                    (each.getPath().toUri().getPath(), int(each.getLen()), each.isDirectory())
                )
        for path, size, is_directory in found:
            yield from self.files_below(path) if is_directory else [(path, size)]

    def read(self, path: str) -> bytes:
        with self._asking(), self._fs.open(_path(path)) as stream:
            return bytes(stream.readAllBytes())

    def read_into(self, path: str, offset: int, target: memoryview) -> None:
        """Fill `target` from `offset` on. HDFS takes the nearest replica that works."""
        buffer = jpype().nio.convertToDirectBuffer(target)
        self._connect()
        if stream := self._streams.get(path):
            # It may be of blocks that a repair has replaced since.
            with suppress(OSError), translated():
                stream.readFully(offset, buffer)
                return
        with self._asking():
            stream = self._fs.open(_path(path))
            stream.readFully(offset, buffer.clear())
        with self._lock:
            # A stream that is only read at offsets holds no socket, and needs no closing.
            if len(self._streams) >= _MOST_OPEN:
                self._streams.clear()
            self._streams[path] = stream

    def forget(self, path: str) -> None:
        with self._lock:
            self._streams.pop(path, None)

    def write(
        self,
        path: str,
        chunks: Iterable[memoryview],
        favored: Sequence[tuple[str, int]],
        copies: int,
        *,
        sync: bool,
        like: str | None = None,
    ) -> None:
        """Write a file with `copies` replicas, on the `favored` DataNodes if HDFS agrees.

        The file takes the block size, permissions, time and attributes of the file `like`.
        """
        with self._asking():
            address = java_class("java.net.InetSocketAddress")
            builder = self._fs.createFile(_path(path)).recursive().overwrite(True).replicate()
            builder = builder.replication(copies).favoredNodes(
                address[:]([address.createUnresolved(*each) for each in favored])
            )
            if like is not None:
                builder = builder.blockSize(self._fs.getFileStatus(_path(like)).getBlockSize())
            stream = (builder.syncBlock() if sync else builder).build()
            try:
                if like is not None:
                    self._copy_settings(_path(like), _path(path))
                for chunk in chunks:
                    for start in range(0, len(chunk), 4 * MIB):
                        # The next block may need a newer ticket than the first.
                        login.current_user()
                        stream.write(bytes(chunk[start : start + 4 * MIB]))
            except BaseException:
                with suppress(OSError), translated():
                    stream.close()
                raise
            stream.close()
            if like is not None:
                self._fs.setTimes(_path(path), self.status(like).version[0], -1)

    def rename(self, source: str, target: str) -> None:
        """Rename a file atomically, replacing any file at `target`."""
        with self._asking():
            options = hadoop("fs.Options$Rename")
            self._fs.rename(_path(source), _path(target), options[:]([options.OVERWRITE]))
        self.forget(source)
        self.forget(target)

    def delete(self, path: str) -> None:
        with self._asking():
            self._fs.delete(_path(path), False)
        self.forget(path)

    def set_locator(self, path: str, locator: str) -> None:
        # The catalog has it too, so a site that has turned attributes off loses nothing.
        with suppress(HdfsError), self._asking():
            self._fs.setXAttr(_path(path), LOCATOR_ATTRIBUTE, locator.encode())

    def locator(self, path: str) -> str | None:
        with suppress(HdfsError), self._asking():
            return bytes(self._fs.getXAttr(_path(path), LOCATOR_ATTRIBUTE)).decode(errors="replace")
        return None

    def is_erasure_coded(self, path: str) -> bool:
        with self._asking():
            return bool(self._fs.getFileStatus(_path(path)).isErasureCoded())

    def _copy_settings(self, source: Any, target: Any) -> None:
        old, new = map(self._fs.getFileStatus, (source, target))
        if old.hasAcl():
            entries, acls = (
                self._fs.getAclStatus(source).getEntries(),
                hadoop("fs.permission.AclUtil"),
            )
            self._fs.setAcl(target, acls.getAclFromPermAndEntries(old.getPermission(), entries))
        elif new.hasAcl():
            self._fs.removeAcl(target)
        self._fs.setPermission(target, old.getPermission())
        with suppress(HdfsError), translated():
            for name, value in self._fs.getXAttrs(source).items():
                self._fs.setXAttr(target, name, value)
        # Only a superuser may give a file away. It is better left where it is than taken over.
        if (old.getOwner(), old.getGroup()) != (new.getOwner(), new.getGroup()):
            self._fs.setOwner(target, old.getOwner(), old.getGroup())

    def _connect(self) -> None:
        """Open the file system, and again after each new login: it belongs to whoever opened it."""
        if (user := login.current_user()) is not self._user:
            with translated():
                uri = java_class("java.net.URI")(self._url)
                self._fs = hadoop("fs.FileSystem").get(uri, self._configuration)
            self._user = user

    @contextmanager
    def _asking(self) -> Iterator[None]:
        try:
            self._connect()
            with translated():
                yield
        except HdfsError as error:
            if explained := self._explained(error):
                raise explained from None
            raise

    def _explained(self, error: HdfsError) -> StoreError | None:
        """Explain a failure of the whole file system. Return None for any other failure."""
        url, kinds, reason = self._url, {error.kind, *error.causes}, str(error)
        # Hadoop has one exception for these two and for a permission that is denied.
        if "SIMPLE authentication is not enabled" in reason and not login.is_configured():
            return StoreError(f"{url} needs Kerberos, which is off in this client", _SITE_HINT)
        if "Client cannot authenticate via" in reason:
            login.refused()
            problem = f"{url} needs a Kerberos ticket, and there is none or it has expired"
            return StoreError(problem, login.hint())
        if kinds & _NOT_AUTHENTICATED or "GSS initiate failed" in reason:
            login.refused()
            return StoreError(f"cannot authenticate to {url}: {reason}", login.hint())
        if "UnknownHostException" in (kinds if self._fs is None else {error.kind}):
            return StoreError(f"cannot reach {url}: {reason}", f"for a nameservice, {_SITE_HINT}")
        # As a cause, a refused connection may be a DataNode's.
        if error.kind not in _UNREACHABLE and "StandbyException" not in kinds:
            return None
        if self._is_nameservice():
            return StoreError(
                f"cannot reach {url}: it has no active NameNode",
                "`hdfs haadmin -getAllServiceState` shows them; try again when one is active",
            )
        if "StandbyException" in kinds:
            return StoreError(
                f"the NameNode {url} is a standby",
                "name the nameservice instead of one NameNode, as in hdfs://mycluster/warehouse",
            )
        return StoreError(f"cannot reach {url}: {reason}", "is its NameNode up?")

    def _is_nameservice(self) -> bool:
        name = (
            urlsplit(self._url).netloc or urlsplit(self._configuration.get("fs.defaultFS")).netloc
        )
        return self._configuration.get(f"dfs.ha.namenodes.{name}") is not None


def _path(path: str) -> Any:
    # Not from one string, in which a colon would begin a scheme.
    return hadoop("fs.Path")(None, None, path)
