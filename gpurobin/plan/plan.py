"""Checking that a run can work, and settling everything about it that a kernel needs."""

import functools
import math
import secrets
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from gpurobin.arrays import Array
from gpurobin.backends.program import Program
from gpurobin.codes import AxisKind, ShapeKind
from gpurobin.errors import ModelError, warn
from gpurobin.geometry.frame import Frame
from gpurobin.geometry.layout import Layout
from gpurobin.model import Model, Robin
from gpurobin.model.spec import refuse
from gpurobin.options import Options
from gpurobin.plan import sources
from gpurobin.plan.bins import Bins
from gpurobin.plan.timeline import Timeline
from gpurobin.plan.walls import Walls, whole_sites
from gpurobin.schemes import Compartments, LocalTime, PaperScheme
from gpurobin.schemes.base import CERTAIN, is_reactive, longest_step, mobile, widths

# An axis this many σ wide is felt from both sides by one step in 1e11.
_WALLED_SIGMAS = 7.0
# A step of many widths is folded back exactly, but each doubling costs a bit of its accuracy.
_FOLDED_WIDTHS = 64.0
# The shortest step, in units in the last place of a scaled coordinate, that a precision can carry.
_LEAST_ULPS = 32
# Births are made a step at a time, so a step must not hold too many.
_BIRTHS_PER_STEP = 2**22


class Plan:
    """A run that has been checked. It holds nothing of any backend, and can be pickled."""

    def __init__(self, model: Model, options: Options) -> None:
        if not isinstance(model, Model):
            raise ModelError(
                f"expected a Model, got {type(model).__name__}; for a model file, use"
                " model, run = gpurobin.load(path)"
            )
        if options.seed is None:
            options = options.replace(seed=secrets.randbits(63))
        self.model, self.options, self.scheme = model, options, options.scheme
        self.seed = int(options.seed or 0)
        self.replicates = options.replicates or 1
        self.on_grid = isinstance(self.scheme, Compartments)

        self.scheme.check(model)
        self.walls = Walls(model, self.scheme)
        self._check_features()
        self.bins = Bins.of(model, options.bins, self.scheme)
        self.frame = Frame(*model.domain.bounds, self.scheme.length_unit(widths(model).max() / 2))
        self.tolerance = getattr(self.scheme, "tolerance", math.inf)
        self.layout = Layout(model, self.frame, self.tolerance)
        self.births, self.fates = ([], []) if self.on_grid else sources.channels(model, self.layout)
        self.sites = {slot: self._sites(slot) for slot in self.walls.filling}
        """For each wall that fills: its area, and its number of sites or inf."""
        self.axes = [self._axis_kind(axis) for axis in range(model.dimension)]

        longest, self.step_limited_by = self._longest_step()
        self.timeline = Timeline(longest, self.scheme.fixed_step is not None, self.walls.stairs)
        self.dtype = np.dtype("float64" if self.on_grid else options.precision)
        self._resolve_footprints()
        if options.times is not None:
            self.admit(options.times)
        self.spots = [] if self.on_grid else self._release_spots()

    def _check_features(self) -> None:
        model, record = self.model, self.options.record
        if self.on_grid and record:
            refuse(
                f"compartments counts molecules and does not follow them, so it has no {record[0]};"
                " use lattice or local_time",
                "record",
            )
        if "local_time" in record:
            if not isinstance(self.scheme, LocalTime):
                refuse("only the scheme local_time has a local time to record", "record")
            if model.reactions or self.walls.k_off.any() or self.walls.filling:
                refuse(
                    "local_time follows each particle from time 0, so it cannot go with reactions,"
                    ' k_off, capacity or footprint; record "events" instead',
                    "record",
                )
        for i, release in enumerate(model.initial):
            if release.even and not self.on_grid:
                refuse("needs the scheme compartments; leave it out here", "initial", i, "even")
        if self.initial_count > 2**60:
            refuse(f"at most {2**60:.3g} particles can be released in all", "initial")
        if isinstance(self.scheme, PaperScheme):
            self.walls.probability(self.walls.largest_reactivity())

    def _sites(self, slot: int) -> tuple[float, float]:
        name, boundary = str(self.walls.names[slot]), self.walls.boundaries[slot]
        assert isinstance(boundary, Robin)
        area, error = self.layout.area(name)
        if boundary.capacity is None:
            return area, math.inf
        sites = whole_sites(name, boundary.capacity, area, error)
        if sites < 0.98 * boundary.capacity * area:
            warn(f"{name} has room for {boundary.capacity * area:.3g} sites, and gets {sites}")
        return area, sites

    def _axis_kind(self, axis: int) -> AxisKind:
        model = self.model
        if not model.domain.box_walls:
            return AxisKind.OPEN
        if model.is_periodic(axis):
            return AxisKind.PERIODIC
        drifts = isinstance(self.scheme, LocalTime) and any(v[axis] for _, _, v in mobile(model))
        if is_reactive(model, axis) or drifts or "local_time" in self.options.record:
            return AxisKind.WALLED
        return AxisKind.MIRRORED

    def _longest_step(self) -> tuple[float, str]:
        limits = [(getattr(self.scheme, "dt", None) or math.inf, "dt")]
        if isinstance(self.scheme, LocalTime):
            spread = self.layout.spread * self.frame.unit
            for _, D, drift in mobile(self.model):
                for kind, width, speed in zip(self.axes, widths(self.model), drift, strict=True):
                    sigmas = _WALLED_SIGMAS if kind == AxisKind.WALLED else 1
                    room = width if kind == AxisKind.WALLED else _FOLDED_WIDTHS * width
                    limits.append((longest_step(room, sigmas, D, speed), "the width of the box"))
                if math.isfinite(spread):
                    # Drift bends a path against a curved wall ten times as much as spread does.
                    limit = longest_step(spread, 1, D, 0)
                    limit = min(limit, spread / max(10 * math.hypot(*drift), 1e-300))
                    limits.append((limit, self.layout.limited_by))
            if self.birth_rate:
                limits.append((_BIRTHS_PER_STEP / self.birth_rate, "the rate of births"))
        longest, reason = min(limits)
        return longest, reason if math.isfinite(longest) else ""

    def _resolve_footprints(self) -> None:
        """Rounded positions would change how closely small footprints can pack."""
        radii = [getattr(b, "footprint", None) or math.inf for b in self.model.boundaries.values()]
        if self.dtype == np.float32 and min(radii, default=math.inf) < 5e-5 * self.frame.unit:
            warn("a footprint is too small for float32 in this domain, so this run uses float64")
            self.dtype = np.dtype(np.float64)

    def _release_spots(self) -> list[sources.Spot]:
        return [
            sources.release_spot(self.layout, self.scheme, i, release, self.margin)
            for i, release in enumerate(self.model.initial)
        ]

    def admit(self, times: Sequence[float], start: float = 0.0) -> None:
        """Check output times, and move to float64 if float32 would drown their steps."""
        for time in times:
            self.timeline.check(time)
        spans = [b - a for a, b in pairwise([start, *times]) if b > a]
        if not spans:
            return
        width = float(widths(self.model).min())
        for name, D, _ in mobile(self.model):
            if start == 0 and (gap := self.scheme.diffusion_limit_gap(D, times[-1], width)):
                warn(f"{self.scheme.kind} is far from the diffusion limit for {name!r}: {gap}")
            dt = self.scheme.fixed_step or min(self.timeline.longest, *spans)
            stride = self.scheme.stride(D, dt) / self.frame.unit
            if self.dtype == np.float32 and stride < _LEAST_ULPS * np.finfo(np.float32).eps:
                warn(
                    f"a step of {name!r} is {stride:.1g} of the domain's size, which float32 would"
                    " round away, so this run uses float64"
                )
                self.dtype = np.dtype(np.float64)
                self.spots = self._release_spots()
            stride = self.scheme.stride(D, min(self.timeline.longest, times[-1])) / self.frame.unit
            if stride < _LEAST_ULPS * np.finfo(np.float64).eps:
                refuse(
                    f"a step of {name!r} is {stride:.1g} of the domain's size, which even float64"
                    " rounds away; use a smaller domain, or D = 0 for a species that stays put",
                    "species",
                    name,
                    "D",
                )

    @property
    def initial_count(self) -> int:
        return sum(release.count for release in self.model.initial)

    @property
    def birth_rate(self) -> float:
        """A bound on the particles born per time."""
        return sum(channel.rate * len(channel.products) for channel in self.births)

    @functools.cached_property
    def timed(self) -> bool:
        """Whether particles need clocks of their own."""
        kinetics = bool(self.walls.k_off.any() or self.walls.filling)
        return bool(self.births or any(self.fates) or kinetics or "events" in self.options.record)

    @property
    def margin(self) -> float:
        """How far, in scaled lengths, particles keep from a solid so that rounding cannot show."""
        return 4e-7 if self.dtype == np.float32 else 1e-9

    @property
    def fronts(self) -> int:
        return self.model.dimension + bool(self.layout.solids.kinds)

    def hazards(self, K: Array) -> Array:
        """What a unit of scaled local time, or one hit, takes from a particle's budget."""
        if isinstance(self.scheme, PaperScheme):
            chance = self.walls.probability(K)
            return np.where(chance < 1, -np.log1p(-np.where(chance < 1, chance, 0)), CERTAIN)
        D = np.array([[species.D or 1] for species in self.model.species.values()])
        return np.asarray(np.minimum(K, CERTAIN * D / self.frame.unit) * self.frame.unit / D)

    @property
    def program(self) -> Program:
        switches: dict[str, int | str] = {
            "DIM": self.model.dimension,
            "DOUBLE": self.dtype == np.float64,
            "AXES": sum(kind << 2 * axis for axis, kind in enumerate(self.axes)),
        }
        if self.on_grid:
            switches |= {"SPECIES": len(self.model.species), "REACTIONS": len(self.model.reactions)}
            return Program("compartments", switches)
        layout = self.layout
        switches |= {
            "SCHEME": self.scheme.kind,
            "TIMED": self.timed,
            "KEEP_LOCAL_TIME": "local_time" in self.options.record,
            "SOLID_KINDS": layout.solids.kinds,
            "SOLIDS_LISTED": layout.solids.listed,
            "OBSTACLES": math.isfinite(layout.thinnest),
            "PATCH_KINDS": layout.patches.kinds,
            "PATCHES_LISTED": layout.patches.listed,
            # Boxes cost next to nothing, and adding one as a region then needs no compiling.
            "REGION_KINDS": layout.regions.kinds | ShapeKind.BOX,
        }
        return Program("particles", switches | self.scheme.switches)
