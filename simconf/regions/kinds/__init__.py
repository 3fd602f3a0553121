"""The ways to write a region, each of which is read into parts.

To add one, make a `protocol.Kind` in a file of its own, and list it here. It may import `parts`,
`axes` and `domain`.
"""

from simconf.regions.kinds import around_data, by_variable, overlap, points, protocol

KINDS: tuple[protocol.Kind, ...] = (
    by_variable.DICT,
    points.TABLE,
    around_data.ELLIPSOID,
    around_data.HULL,
    by_variable.ALL,
    overlap.OVERLAP,
    by_variable.OBSERVED,
)
