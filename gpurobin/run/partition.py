"""Cutting a run into batches that fit, and refusing one that cannot."""

import math
from dataclasses import dataclass
from typing import Self

from gpurobin.backends import Backend
from gpurobin.engines.pool import bytes_per_particle
from gpurobin.memory import require_memory
from gpurobin.model.spec import refuse
from gpurobin.plan import Plan
from gpurobin.schemes import CellScheme

# Kernels index bins and cells with 32 bits.
_MOST_CELLS = 2**31 - 2**24
_HOST_BATCH_BYTES = 400_000_000
_BYTES_PER_CELL = 64
# Each replicate of a particle scheme costs about this many particles in bookkeeping.
_LEAST_LOAD = 2**12


@dataclass(frozen=True)
class Batch:
    """Share `share` of `shares` of the particles, in each of some replicates."""

    replicates: range
    share: int = 0
    shares: int = 1


@dataclass(frozen=True)
class Partition:
    replicates: int
    together: int
    """Replicates in one batch."""
    shares: int
    """Batches in one replicate."""

    def __len__(self) -> int:
        return -(-self.replicates // self.together) * self.shares

    def __getitem__(self, index: int) -> Batch:
        group, share = divmod(index, self.shares)
        first = group * self.together
        return Batch(range(first, min(first + self.together, self.replicates)), share, self.shares)

    @classmethod
    def of(cls, plan: Plan, size: int) -> Self:
        """Batches of about `size` particles or cells."""
        count = load(plan)
        if splits(plan) and count > size:
            return cls(plan.replicates, 1, math.ceil(count / size))
        count = count if plan.on_grid else max(count, _LEAST_LOAD)
        return cls(plan.replicates, max(1, min(int(size // count), plan.replicates)), 1)


def splits(plan: Plan) -> bool:
    """Whether the particles of one replicate can run apart."""
    return not plan.on_grid and not plan.sites


def load(plan: Plan) -> float:
    """The particles that one replicate releases or creates, or its counts on a grid."""
    if plan.on_grid:
        assert isinstance(plan.scheme, CellScheme)
        return math.prod(plan.scheme.cells(plan.model)) * len(plan.model.species)
    return plan.initial_count + plan.birth_rate * (plan.options.times or [0])[-1]


def _bytes_each(plan: Plan) -> int:
    # Timed particles are copied as they stop and start.
    return _BYTES_PER_CELL if plan.on_grid else bytes_per_particle(plan) * (2 if plan.timed else 1)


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
    if whole or plan.timed or plan.on_grid or backend is None:
        return most
    return min(most, max(backend.block_size, 2**18, 16 * plan.bins.size))


def check_resident(plan: Plan, backend: Backend, replicates: int, shares: int, remedy: str) -> None:
    """Refuse a batch that the backend cannot hold."""
    count = (load(plan) if plan.on_grid else plan.initial_count / shares) * replicates
    size = count * _bytes_each(plan)
    if size > 2**26 or backend.name == "cuda":
        what = f"{count:.3g} {'cell counts' if plan.on_grid else 'particles'} at once"
        require_memory(size, what, remedy, backend.free_memory())


def check_outputs(plan: Plan, times: int) -> None:
    """Refuse a run whose results or tables could not be held."""
    species, record, count = len(plan.model.species), plan.options.record, load(plan)
    cells = species * (plan.bins.size + len(plan.model.boundaries) + 3)
    what = f"the counts in {plan.bins.size:,} bins at {times:,} times"
    size = 8.0 * cells * (2 * times * plan.replicates + 3)
    require_memory(size, what, "ask for fewer bins, times or replicates")
    if plan.on_grid:
        size = count * (_BYTES_PER_CELL + 16 * len(plan.model.reactions) / species)
        require_memory(size, f"{count:.3g} cell counts", "use a larger h")
    if max(plan.bins.size, count * plan.on_grid) > _MOST_CELLS:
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
