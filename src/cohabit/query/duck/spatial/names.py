"""The names of the spatial functions that planning knows, and of those that it puts in."""

import re

KEPT = "cohabit_constant_"
"""The prefix for the name of a function whose second shape is a constant."""
RANGE_JOIN = "cohabit_st_comparable"
"""A macro that fails to bind for shapes in two systems, whose boxes must not be compared."""
BETWEEN_POINTS = "cohabit_st_between_points"
"""A macro that gives the planar distance of two points, or for other shapes its third argument."""
PREDICATES = {
    **{f"st_{name}": name for name in ("intersects", "touches", "overlaps", "crosses", "equals")},
    **{f"st_{name}": name for name in ("contains", "within", "covers")},
    "st_coveredby": "covered_by",
}
"""Shapely's name for each spatial predicate."""
DISTANCES = ("st_distance", "st_distancespheroid", "st_distancesphere")
FIGURES = ("spheroid", "sphere")
"""What geography is measured on. Each ends the names of the functions that measure on it."""
WITHIN = {"st_dwithin": "st_distance"} | {
    f"cohabit_st_dwithin{figure}": f"st_distance{figure}" for figure in FIGURES
}
"""The distance function that each form of ST_DWithin compares."""

_MISSING = r'(?is).*Function with name "?(st_\w+)"? (?:does not exist|is not in the catalog).*'
_REWORDED = {
    _MISSING: r"Cohabit has no function \1; the manual lists those that it has, under Spatial SQL",
    r"(?s)No function matches .*? 'st_(?:crs|aswkb)\(([^,]*?)\)'.*": (
        r"a spatial function takes a shape, not \1; ST_GeomFromText or ST_Point makes one"
    ),
    rf"\b{KEPT}(?=st_)": "",
    r"(?<=['\t])cohabit_(?=[a-z]+\()": "st_",
    r"(?s)Macro (st_\w+)\(\) does not support.*Candidate macros:": r"\1 takes other arguments:",
    r"Macro (st_\w+)\(\) does not support.*": r"\1 takes other arguments",
}


def reworded(message: str) -> str:
    """Rid DuckDB's message of the macros and the extension that a user has never heard of."""
    for pattern, replacement in _REWORDED.items():
        message = re.sub(pattern, replacement, message)
    return message
