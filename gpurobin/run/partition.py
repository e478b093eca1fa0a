"""Cutting a run into batches that fit, and refusing one that cannot."""

import math
from dataclasses import dataclass
from typing import Self

from gpurobin.backends import Backend
from gpurobin.engines import own_clocks, sites
from gpurobin.engines.engine import Batch
from gpurobin.engines.particles import bytes_per_particle
from gpurobin.engines.sweep import ledger_width
from gpurobin.memory import require_memory
from gpurobin.model.spec import refuse
from gpurobin.plan import Plan

# Kernels index bins and cells with 32 bits.
_MOST_CELLS = 2**31 - 2**24
_HOST_BATCH_BYTES = 400_000_000
_BYTES_PER_CELL = 64
# Kernels number the rows of a table with 32 bits, and a table may grow.
_MOST_PARTICLES = 2**30


@dataclass(frozen=True)
class Partition:
    replicates: int
    together: int
    """Replicates in one batch."""
    parts: int
    """Batches in one replicate."""

    def __len__(self) -> int:
        return -(-self.replicates // self.together) * self.parts

    def __getitem__(self, index: int) -> Batch:
        group, part = divmod(index, self.parts)
        first = group * self.together
        return Batch(range(first, min(first + self.together, self.replicates)), part, self.parts)

    @classmethod
    def of(cls, plan: Plan, size: int) -> Self:
        """Batches of about `size` particles or cells."""
        count = load(plan)
        size = min(size, _MOST_PARTICLES)
        if splits(plan) and count > size:
            return cls(plan.replicates, 1, math.ceil(count / size))
        most = plan.replicates
        if not plan.scheme.on_grid:  # the counts of a replicate take memory too
            count, most = max(count, _cells(plan) / 4, 1), min(most, _MOST_CELLS // _cells(plan))
        return cls(plan.replicates, max(1, min(int(size // count), most)), 1)


def splits(plan: Plan) -> bool:
    """Whether the particles of one replicate can run apart."""
    return not plan.scheme.on_grid and not plan.sites


def load(plan: Plan) -> float:
    """The particles that one replicate releases or creates, or its counts on a grid."""
    if plan.scheme.on_grid:
        return math.prod(plan.scheme.cells(plan.model)) * len(plan.model.species)
    return plan.initial_count + plan.reactions.birth_rate * (plan.options.times or [0])[-1]


def _cells(plan: Plan) -> int:
    """Of one replicate's histogram and ledger."""
    return len(plan.model.species) * plan.bins.size + ledger_width(plan)


def _bytes_each(plan: Plan) -> int:
    """At the peak."""
    if plan.scheme.on_grid:
        return _BYTES_PER_CELL
    size = bytes_per_particle(plan) + sites.BYTES_PER_ROW * bool(plan.sites)
    if plan.reactions.births or plan.reactions.most_products > 1:
        # The table has spare rows, and as it grows its widest column is held twice.
        widest = max(plan.model.dimension * plan.dtype.itemsize, 2 * plan.dtype.itemsize)
        return math.ceil((size + widest) * (1 + own_clocks.SPARE_FRACTION))
    return size


def batch_size(plan: Plan, backend: Backend | None) -> int:
    """Particles or cells in one batch. A `backend` of None stands for workers elsewhere."""
    if plan.options.batch_size:
        return plan.options.batch_size
    if backend is not None and backend.name == "cuda":
        return max(backend.free_memory() // (3 * _bytes_each(plan)), 1)
    most = _HOST_BATCH_BYTES // _bytes_each(plan)
    # A run held whole keeps its early outputs if it is stopped. Otherwise small batches are
    # quicker, since they stay in the cache.
    whole = len(plan.options.times or ()) > 1 and load(plan) * plan.replicates <= most
    if whole or plan.own_clocks or plan.scheme.on_grid or backend is None:
        return most
    return min(most, max(backend.block_size, 2**18, 16 * plan.bins.size))


def check_resident(plan: Plan, backend: Backend, replicates: int, parts: int, remedy: str) -> None:
    """Refuse a batch that the backend cannot hold."""
    count = (load(plan) if plan.scheme.on_grid else plan.initial_count / parts) * replicates
    size = count * _bytes_each(plan)
    if size > 2**26 or backend.name == "cuda":
        what = f"{count:.3g} {'cell counts' if plan.scheme.on_grid else 'particles'} at once"
        require_memory(size, what, remedy, backend.free_memory())
    if not plan.scheme.on_grid and max(count, replicates * _cells(plan)) > _MOST_CELLS:
        refuse(f"at most {_MOST_CELLS:,} particles or counts can be held at once; {remedy}")


def check_outputs(plan: Plan, times: int) -> None:
    """Refuse a run whose results or tables could not be held."""
    species, record, count = len(plan.model.species), plan.options.record, load(plan)
    cells = species * (plan.bins.size + len(plan.model.boundaries) + 3)
    what = f"the counts in {plan.bins.size:,} bins at {times:,} times"
    size = 8.0 * cells * (2 * times * plan.replicates + 3)
    require_memory(size, what, "ask for fewer bins, times or replicates")
    if plan.scheme.on_grid:
        size = count * (_BYTES_PER_CELL + 16 * len(plan.model.reactions) / species)
        require_memory(size, f"{count:.3g} cell counts", "use a larger h")
    if max(_cells(plan), count * plan.scheme.on_grid) > _MOST_CELLS:
        refuse(f"at most {_MOST_CELLS:,} bins or cells can be counted", "bins")
    # Records are held twice while they are sorted.
    dimension, particles = plan.model.dimension, count * plan.replicates
    each = {
        "positions": 16 * dimension + 48,
        "events": 16 * dimension + 96,
        "local_time": times * (40 * dimension + 40),
    }
    what = f"recording {' and '.join(record)} for {particles:.3g} particles"
    require_memory(
        particles * sum(each[name] for name in record), what, "use fewer, or leave it out"
    )
