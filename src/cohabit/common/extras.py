"""Libraries that may not be installed."""

from importlib.util import find_spec

from cohabit.errors import missing_extra


def need_geo(purpose: str) -> None:
    if not all(map(find_spec, ("shapely", "pyogrio", "pyproj"))):
        raise missing_extra(purpose, "geo")
