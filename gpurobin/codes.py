"""Small integers that Python and the kernels share. Kernels see them as GR_<name>."""

from enum import IntEnum


class State(IntEnum):
    """Of a particle. A positive state is 1 + the slot of the wall that caught it."""

    FREE = 0
    EXPIRED = -1  # its reaction clock rang
    DROPPED = -2  # it is no longer part of its pool


class AxisKind(IntEnum):
    OPEN = 0  # the domain is not a box
    PERIODIC = 1
    MIRRORED = 2  # both walls reflect, and folding the step is exact
    WALLED = 3


class ShapeKind(IntEnum):
    """One bit each, so that a sum says which kinds a table holds."""

    BALL = 1
    BOX = 2
    CYLINDER = 4
    FIELD = 8
