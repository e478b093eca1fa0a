"""What is simulated: shapes, boundaries, species and reactions. Frozen, validated, serialisable."""

from gpurobin.model.boundaries import (
    Absorbing,
    Boundary,
    Membrane,
    Mirrored,
    Outflow,
    PerHit,
    Periodic,
    Reflecting,
    Reservoir,
    Robin,
)
from gpurobin.model.contents import Reaction, Release, Species
from gpurobin.model.flow import GridFlow, Poiseuille
from gpurobin.model.image import Image
from gpurobin.model.imported import Mesh
from gpurobin.model.model import Model
from gpurobin.model.schedule import Schedule
from gpurobin.model.shapes import Ball, Box, Cylinder, Shape

__all__ = [
    "Absorbing",
    "Ball",
    "Boundary",
    "Box",
    "Cylinder",
    "GridFlow",
    "Image",
    "Membrane",
    "Mesh",
    "Mirrored",
    "Model",
    "Outflow",
    "PerHit",
    "Periodic",
    "Poiseuille",
    "Reaction",
    "Reflecting",
    "Release",
    "Reservoir",
    "Robin",
    "Schedule",
    "Shape",
    "Species",
]
