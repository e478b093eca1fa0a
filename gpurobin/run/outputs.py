"""What a run has measured so far. Batches add up in any order to the same result."""

from dataclasses import dataclass, field

import numpy as np

from gpurobin.engines.engine import Columns


@dataclass
class Outputs:
    replicates: int
    tallies: list[Columns] = field(default_factory=list)
    """For each output time, arrays with a leading axis of replicates."""
    records: dict[str, list[Columns]] = field(default_factory=dict)
    """Pieces of per-particle tables, each with the columns `replicate` and `output`."""
    work: int = 0
    steps: int = 0
    longest_step: float = 0.0
    seconds: float = 0.0
    backends: list[str] = field(default_factory=list)
    devices: list[str] = field(default_factory=list)

    def add_tallies(self, output: int, first_replicate: int, tallies: Columns) -> None:
        if output == len(self.tallies):
            shapes = {name: (self.replicates, *part.shape[1:]) for name, part in tallies.items()}
            self.tallies.append({name: np.zeros(shape, np.int64) for name, shape in shapes.items()})
        for name, part in tallies.items():
            self.tallies[output][name][first_replicate : first_replicate + len(part)] += part

    def add_records(self, output: int, replicate: int, records: dict[str, Columns]) -> None:
        for name, table in records.items():
            where = {"output": np.array(output), "replicate": np.array(replicate)}
            self.records.setdefault(name, []).append(table | where)

    def add_effort(self, work: int, steps: int, longest_step: float) -> None:
        self.work += work
        self.steps, self.longest_step = max(self.steps, steps), max(self.longest_step, longest_step)

    def ran_on(self, backend: str, device: str) -> None:
        self.backends = list(dict.fromkeys([*self.backends, backend]))
        self.devices = list(dict.fromkeys([*self.devices, device]))

    def merge(self, other: "Outputs", first_replicate: int) -> None:
        """Add the outputs of a batch that numbered its replicates from 0."""
        for output, tallies in enumerate(other.tallies):
            self.add_tallies(output, first_replicate, tallies)
        for name, tables in other.records.items():
            shifted = [
                t | {"replicate": np.array(t["replicate"] + first_replicate)} for t in tables
            ]
            self.records.setdefault(name, []).extend(shifted)
        self.add_effort(other.work, other.steps, other.longest_step)
        self.ran_on(other.backends[0], other.devices[0])
