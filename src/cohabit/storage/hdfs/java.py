"""Starts the Java client in this process, with the site's jars and configuration."""

import os
import shutil
import subprocess
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from cohabit.errors import StoreError, missing_extra

CLASSPATH = "COHABIT_HADOOP_CLASSPATH"

_SPARKS_JARS = ("hadoop-client-*", "slf4j-api-*", "jcl-over-slf4j-*")
_OPTIONS = (
    "-Xrs",
    "-Xmx1g",
    "-XX:+UseSerialGC",
    "-XX:+DisplayVMOutputToStderr",
    "-Dslf4j.internal.verbosity=ERROR",
)
_starting = threading.Lock()


class HdfsError(OSError):
    """An exception of the Java client, with the name of its class."""

    def __init__(self, reason: str, kind: str, causes: tuple[str, ...] = ()) -> None:
        super().__init__(reason)
        self.kind = kind
        """The Java exception's simple name."""
        self.causes = causes
        """The simple names of the exceptions that it wraps, the outermost first."""

    def __reduce__(self) -> tuple[type, tuple[str, str, tuple[str, ...]]]:
        return HdfsError, (str(self), self.kind, self.causes)


@cache
def java_class(name: str) -> Any:
    # JPype would hand a second thread a class that is only half made.
    with _starting:
        return _started().JClass(name)


def hadoop(name: str) -> Any:
    return java_class(f"org.apache.hadoop.{name}")


def jpype() -> Any:
    with _starting:
        return _started()


@contextmanager
def translated() -> Iterator[None]:
    """Turn Java's exceptions into `OSError`s."""
    exception = jpype().JException
    try:
        yield
    except exception as error:
        kind, *causes = _kinds(error)
        reason = str(error.getMessage()).partition("\n")[0]
        if kind == "FileNotFoundException":
            raise FileNotFoundError(2, "No such file or directory") from None
        raise HdfsError(reason.partition("; For more details")[0], kind, tuple(causes)) from None


def _kinds(error: Any) -> Iterator[str]:
    while error is not None:
        is_remote = hasattr(error, "getClassName")
        name = error.getClassName() if is_remote else error.getClass().getName()
        yield str(name).rpartition(".")[2]
        error = error.getCause()


@cache
def _started() -> Any:
    if find_spec("jpype") is None:
        raise missing_extra("a store on HDFS", "hdfs")
    import jpype

    if not jpype.isJVMStarted():
        options = [
            *_OPTIONS,
            *_kerberos_options(),
            *os.environ.get("HADOOP_CLIENT_OPTS", "").split(),
        ]
        classpath = _classpath()
        try:
            jpype.startJVM(*options, classpath=classpath, convertStrings=True, interrupt=False)
        except (OSError, ValueError, RuntimeError) as error:
            raise StoreError(
                f"cannot start Java: {error}", "install it, or set JAVA_HOME"
            ) from error
        if threading.current_thread() is not threading.main_thread():
            # Java would wait at exit for the thread that started it. It comes back as a daemon.
            jpype.JClass("java.lang.Thread").detach()
        with suppress(TypeError):
            log = jpype.JClass("org.apache.log4j.LogManager").getLoggerRepository()
            log.setThreshold(jpype.JClass("org.apache.log4j.Level").OFF)
    try:
        jpype.JClass("org.apache.hadoop.hdfs.DistributedFileSystem")
    except (TypeError, jpype.JException) as error:
        raise _no_jars() from error
    return jpype


def _kerberos_options() -> list[str]:
    """Return the JVM option that names the first existing file in `KRB5_CONFIG`, if any."""
    # Java ignores the variable that tells kinit where its settings are, and reads one file.
    paths = os.environ.get("KRB5_CONFIG", "").split(os.pathsep)
    return [f"-Djava.security.krb5.conf={path}" for path in paths if Path(path).is_file()][:1]


def _classpath() -> list[str]:
    configuration = [os.environ["HADOOP_CONF_DIR"]] if os.environ.get("HADOOP_CONF_DIR") else []
    if given := os.environ.get(CLASSPATH):
        return [*configuration, *given.split(os.pathsep)]
    home = os.environ.get("HADOOP_HOME")
    if command := (home and shutil.which("hadoop", path=f"{home}/bin")) or shutil.which("hadoop"):
        asked = subprocess.run([command, "classpath", "--glob"], capture_output=True, text=True)
        if asked.returncode == 0:
            return asked.stdout.strip().split(os.pathsep)
    if (spark := find_spec("pyspark")) and spark.origin:
        jars = Path(spark.origin).with_name("jars")
        return [*configuration, *(str(jar) for name in _SPARKS_JARS for jar in jars.glob(name))]
    raise _no_jars()


def _no_jars() -> StoreError:
    return StoreError(
        "cannot find Hadoop's client",
        f"put `hadoop` on the PATH, list its jars in {CLASSPATH}, or install pyspark",
    )
