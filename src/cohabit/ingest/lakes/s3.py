"""Finds the S3 server that fsspec lists, as the lakes' libraries look in fewer places for it."""

from typing import NamedTuple
from urllib.parse import urlsplit

from cohabit.common import remote


class Server(NamedTuple):
    """An S3 server and the keys to it."""

    endpoint: str
    region: str
    key: str | None
    secret: str | None
    token: str | None

    def __repr__(self) -> str:
        return f"Server({self.endpoint!r})"


def own_server(url: str) -> Server | None:
    """Return the server of a URL on S3, unless it is Amazon's, which every library finds."""
    if not url.startswith(("s3://", "s3a://")):
        return None
    system, _ = remote.file_system(url)
    client = system.s3.meta
    if ".amazonaws.com" in (urlsplit(client.endpoint_url).hostname or ""):
        return None
    keys = system.key, system.secret, system.token
    if not (system.key or system.anon):
        from botocore.session import Session

        if found := Session(profile=system.kwargs.get("profile")).get_credentials():
            keys = found.get_frozen_credentials()[:3]
    return Server(client.endpoint_url, client.region_name or "us-east-1", *keys)
