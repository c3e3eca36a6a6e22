"""The names of the spatial functions that planning knows, and of those that it puts in."""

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
WITHIN = {"st_dwithin": "st_distance", "cohabit_st_dwithin": "st_distancespheroid"}
"""The distance function that each form of ST_DWithin compares."""
