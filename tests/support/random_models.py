"""Random combinations of features, and the same models as other observers would describe them."""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy.spatial import ConvexHull
from scipy.stats import special_ortho_group

import gpurobin as gr
from support.models import WALLS


@dataclass
class View:
    """A point x is seen at length × (rotation (x + move) + origin).

    The domain does not `move`, so that is a symmetry only along periodic axes.
    """

    rotation: np.ndarray
    move: np.ndarray
    origin: np.ndarray
    length: float = 1.0
    time: float = 1.0
    renamed: bool = False

    @classmethod
    def plain(cls, dimension):
        return cls(np.eye(dimension), np.zeros(dimension), np.zeros(dimension))

    def point(self, x, moves=True):
        return self.length * ((x + self.move * moves) @ self.rotation.T + self.origin)

    def back(self, x):
        return (x / self.length - self.origin) @ self.rotation - self.move

    def name(self, name):
        if name not in WALLS:
            return f"{name[::-1]} µ" if self.renamed and name != "surface" else name
        axis, side = divmod(WALLS.index(name), 2)
        seen = np.abs(self.rotation[:, axis]).argmax()
        return WALLS[2 * seen + (side if self.rotation[seen, axis] > 0 else 1 - side)]

    def ordered(self, items):
        return list(items)[:: -1 if self.renamed else 1]


@dataclass
class Setting:
    """The part of a random model that no view changes."""

    seed: int
    dimension: int
    half: np.ndarray
    periodic: np.ndarray
    round: bool
    """Whether the domain is a ball and holds no box, so that any rotation can describe it."""
    scheme: str
    light: bool
    """Whether it is quick on the twin, which takes as long over one short step as over many."""

    def view(self, change):
        """One that differs from the plain one by a change of this kind."""
        random, view = np.random.default_rng(self.seed), View.plain(self.dimension)
        if change == "translation":
            view.move = random.uniform(-2, 2, self.dimension) * self.periodic
            if self.scheme in ("lattice", "compartments"):
                view.move = np.round(view.move / CELL) * CELL
            view.origin = random.uniform(-50, 50, self.dimension)
        elif change == "rotation" and self.round:
            view.rotation = special_ortho_group.rvs(self.dimension, random_state=random)
        elif change == "rotation":
            signs = np.append(-1, random.choice([-1, 1], self.dimension - 1))
            view.rotation = np.roll(np.eye(self.dimension), 1, axis=0) * signs
        elif change == "units":
            view.length, view.time = 10.0 ** random.uniform(-9, 9, 2)
        else:
            view.renamed = change == "relabelling"
        return view


CELL = 0.1
_PAPER = ["lattice", "smoluchowski", "telegraph", "langevin", "compartments"]


def setting(seed, *, light=False, periodic=False, paper=True):
    random = np.random.default_rng([seed, 0])
    scheme = random.choice(_PAPER) if paper and random.random() < 0.25 else "local_time"
    dimension = int(random.choice([2, 2, 3, 3, 1 if scheme != "local_time" else 2]))
    is_round = scheme == "local_time" and not periodic and random.random() < 0.35
    axes = random.random(dimension) < (0 if is_round else 0.5)
    axes[random.integers(dimension)] |= periodic
    half = np.full(dimension, 0.6) if is_round else random.choice([0.4, 0.5, 0.6], dimension)
    return Setting(seed, dimension, half, axes, bool(is_round), str(scheme), light)


class Builder:
    """Draws the same numbers in every view.

    `physics` is "any"; "rest", in which nothing adsorbs, drifts or reacts; or "reversible", in
    which every process has its reverse.
    """

    def __init__(self, setting, view, folder, count, physics="any", attempt=0):
        self.setting, self.view, self.folder = setting, view, folder
        self.count, self.physics = count, physics
        self.random = np.random.default_rng([setting.seed, 1, attempt])
        self.speed = view.length / view.time
        self.species = ["A", "Bee"][: 2 if physics == "reversible" else self.pick(1, 2, 2)]
        self.files = itertools.count()

    def pick(self, *options):
        return options[self.random.integers(len(options))]

    def place(self):
        return self.random.uniform(-1, 1, self.setting.dimension) * self.setting.half

    def shape(self, center, size, *, facets=True):
        view, dimension = self.view, self.setting.dimension
        kinds = ["box"] * (not self.setting.round) + ["ball"] * (dimension > 1)
        kinds += ["cylinder", *["mesh"] * facets] * (dimension == 3)
        kinds += ["image"] * (facets and dimension > 1 and not self.setting.round)
        kind, sides = self.pick(*kinds), size * self.random.uniform(0.6, 1.2, dimension)
        if kind == "ball":
            return gr.Ball(view.point(center), size * view.length)
        if kind == "cylinder":
            axis = self.pick(self.random.normal(size=3), np.eye(3)[self.pick(0, 1, 2)])
            axis *= self.pick(size, size, 0.65) / np.linalg.norm(axis)
            ends = view.point(center - axis), view.point(center + axis)
            return gr.Cylinder(*ends, 0.8 * size * view.length)
        if kind == "mesh":
            return self.mesh(center, sides)
        if kind == "box" and self.setting.periodic[0] and dimension > 1:
            sides[0] = self.pick(sides[0], sides[0], self.setting.half[0], 3)
        corners = view.point(np.array([center - sides, center + sides]))
        if kind == "box":
            return gr.Box(corners.min(axis=0), corners.max(axis=0))
        voxels = np.linalg.norm(np.indices((4,) * dimension) - 1.5, axis=0)
        voxels = (voxels + self.random.random(voxels.shape) > 2.2).repeat(2, axis=0)
        seen = np.abs(view.rotation).argmax(axis=1)
        voxels = np.flip(voxels.transpose(seen), np.flatnonzero(view.rotation.sum(axis=1) < 0))
        spacing = np.ptp(corners, axis=0) / voxels.shape
        return gr.Image(voxels, spacing, open=True, origin=corners.min(axis=0))

    def mesh(self, center, sides):
        points = self.random.normal(size=(14, 3))
        points = center + 1.2 * sides * points / np.linalg.norm(points, axis=1, keepdims=True)
        lines = [f"v {x!r} {y!r} {z!r}" for x, y, z in self.view.point(points).tolist()]
        lines += [f"f {a} {b} {c}" for a, b, c in ConvexHull(points).simplices + 1]
        path = self.folder / f"{id(self)}-{next(self.files)}.obj"
        path.write_text("\n".join(lines))
        return gr.Mesh(path)

    def by_species(self, low, high, unit):
        return {self.view.name(s): self.random.uniform(low, high) * unit for s in self.species}

    def wall(self, flat=False, **mark):
        view, K = self.view, self.by_species(0.5, 4, self.speed)
        leaves = {"k_off": self.by_species(60, 120, 1 / view.time)}
        if self.physics != "any":
            if self.physics == "rest":
                return gr.Reflecting(**mark)
            return gr.Robin(K, **leaves, **mark)
        ramp = gr.Schedule(np.array([0, 0.01, 0.02]) * view.time, [0, 8 * self.speed, 0], "linear")
        choices = [gr.Absorbing(**mark), gr.Robin(K, **mark), gr.Robin(ramp, **mark)]
        if self.setting.scheme != "local_time":
            return self.pick(*choices)
        # A capacity at which walls fill, and a fraction that keeps the sites off a whole number.
        capacity = 0.0317 * self.count / view.length ** (self.setting.dimension - 1)
        choices += [gr.Robin(K, **leaves, **mark), gr.Robin(K, capacity=capacity, **mark)]
        if flat:
            footprint = view.length * (5 / self.count) ** (1 / (self.setting.dimension - 1))
            choices.append(gr.Robin(K, footprint=footprint, **leaves, **mark))
        return self.pick(*choices)

    def walls(self):
        """The domain, the obstacles and the boundaries."""
        setting, view, obstacles, whole, patches = self.setting, self.view, {}, {}, {}
        corners = view.point(np.array([-setting.half, setting.half]), moves=False)
        domain, spots = gr.Box(corners.min(axis=0), corners.max(axis=0)), {}
        if setting.round:
            domain = gr.Ball(corners.mean(axis=0), setting.half[0] * view.length)
            spots["surface"] = setting.half[0] * np.eye(setting.dimension)[0]
        for index, name in enumerate(domain.box_walls):
            if setting.periodic[index // 2]:
                whole[name] = gr.Periodic()
            else:
                spots[name] = self.place()
                spots[name][index // 2] = setting.half[index // 2] * (2 * (index % 2) - 1)
        is_plain = setting.scheme != "local_time"
        most = 0 if is_plain else 3 if not setting.light else int(self.physics != "reversible")
        for index in range(min(self.pick(0, 1, 1, 2, 3), most)):
            center, size = self.place(), self.random.uniform(0.15, 0.25)
            obstacles[f"rock{index}"] = self.shape(center, size)
            if setting.light:  # with no crevice
                center *= np.where(setting.periodic, 1, 0.2)
                obstacles[f"rock{index}"] = gr.Ball(view.point(center), size * view.length)
            spots[f"rock{index}"] = center + 0.8 * size * np.eye(setting.dimension)[-1]
        for name, spot in spots.items():
            flat = name in WALLS and setting.dimension > 1
            if setting.light and name not in WALLS and self.physics == "any":
                whole[name] = gr.Robin(self.by_species(0.5, 4, self.speed))
                continue
            if self.pick(True, False):
                whole[name] = self.wall(flat)
            if not is_plain and self.pick(True, False, False):
                region = self.shape(spot, 0.2, facets=False)
                patches[f"on {name}"] = self.wall(flat, on=view.name(name), region=region)
        # Where patches overlap the first acts, so their order is part of the model.
        boundaries = {view.name(k): v for k, v in [*view.ordered(whole.items()), *patches.items()]}
        return domain, {view.name(k): v for k, v in view.ordered(obstacles.items())}, boundaries

    def region(self):
        # A box that particles start in may not reach past a wall.
        center = self.place() * np.where(self.setting.periodic, 1, 0.2)
        return self.shape(center, self.random.uniform(0.15, 0.25))

    def reactions(self):
        view, made = self.view, []
        names = [view.name(species) for species in self.species]
        if self.physics == "reversible":
            where = self.pick(None, self.region())
            for pair, rate in zip((names, names[::-1]), (40, 20), strict=True):
                made.append(gr.Reaction("{} -> {}".format(*pair), rate / view.time, region=where))
        for _ in range(self.pick(0, 1, 2, 3) if self.physics == "any" else 0):
            pattern = self.pick("-> {}", "{} ->", "{} -> {}", "{} -> {} + {}")
            rate = self.random.uniform(10, 40) / view.time
            if pattern == "-> {}":
                rate *= 3 * self.count / view.length**self.setting.dimension
            equation = pattern.format(*(self.pick(*names) for _ in range(3)))
            made.append(gr.Reaction(equation, rate, region=self.pick(None, *[self.region()] * 2)))
        return view.ordered(made)

    def model(self):
        view, species, initial = self.view, {}, []
        domain, obstacles, boundaries = self.walls()
        for index, name in enumerate(self.species):
            drift = self.pick(0, 0, 3) * self.random.uniform(-1, 1, self.setting.dimension)
            drift = view.rotation @ drift * self.speed * (self.physics == "any")
            drift *= not (self.setting.light and (obstacles or self.setting.round))
            D = self.pick(1, 0.6) * self.speed * view.length
            species[view.name(name)] = gr.Species(D, drift)
            start = self.pick({}, {"at": view.point(self.place())}, {"region": self.region()})
            start = start if self.physics == "any" else {}
            count = self.count * (1 + index)  # as the rates of "reversible" will have it
            initial.append(gr.Release(view.name(name), count, **start))
        return gr.Model(
            domain=domain,
            obstacles=obstacles,
            boundaries=boundaries,
            species=dict(view.ordered(species.items())),
            initial=view.ordered(initial),
            reactions=self.reactions(),
        )

    def scheme(self, tolerance):
        view, dt = self.view, 5e-4 * self.view.time
        return {
            "local_time": gr.LocalTime(tolerance=tolerance),
            "lattice": gr.Lattice(CELL * view.length, dt, rule="matched"),
            "smoluchowski": gr.Smoluchowski(dt=dt),
            "telegraph": gr.Telegraph(speed=30 * self.speed, dt=dt / 5),
            "langevin": gr.Langevin(friction=900 / view.time, dt=dt / 5),
            "compartments": gr.Compartments(h=CELL * view.length, dt=10 * dt, rule="matched"),
        }[self.setting.scheme]
