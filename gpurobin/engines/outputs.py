"""What a run has measured so far. Batches add up in any order to the same result."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gpurobin.arrays import Columns


@dataclass
class Outputs:
    replicates: int
    first_replicate: int = 0
    tallies: Columns = field(default_factory=dict)
    """Arrays by output time and replicate, with room for more times than have been measured."""
    measured: int = 0
    records: dict[str, list[Columns]] = field(default_factory=dict)
    """Pieces of per-particle tables, each with the columns `replicate` and `output`."""
    work: int = 0
    steps: int = 0
    longest_step: float = 0.0
    seconds: float = 0.0
    backends: list[str] = field(default_factory=list)
    devices: list[str] = field(default_factory=list)

    def add_tallies(self, first_output: int, first_replicate: int, tallies: Columns) -> None:
        """From arrays by output time and replicate."""
        first = first_replicate - self.first_replicate
        for name, part in tallies.items():
            end = first_output + len(part)
            whole = self.tallies.get(name, part[:0])
            if len(whole) < end:
                shape = (max(end, 5 * len(whole) // 4), self.replicates, *part.shape[2:])
                self.tallies[name] = np.zeros(shape, np.int64)
                if len(whole):
                    self.tallies[name][: len(whole)] = whole
            self.tallies[name][first_output:end, first : first + part.shape[1]] += part
            self.measured = max(self.measured, end)

    def add_record(self, name: str, table: Columns) -> None:
        self.records.setdefault(name, []).append(table)

    def add_steps(self, steps: int, longest_step: float) -> None:
        self.steps, self.longest_step = max(self.steps, steps), max(self.longest_step, longest_step)

    def ran_on(self, backend: str, device: str) -> None:
        self.backends = list(dict.fromkeys([*self.backends, backend]))
        self.devices = list(dict.fromkeys([*self.devices, device]))

    def state(self) -> dict[str, Any]:
        return vars(self) | {"tallies": {k: v[: self.measured] for k, v in self.tallies.items()}}

    def merge(self, other: "Outputs") -> None:
        self.add_tallies(0, other.first_replicate, other.state()["tallies"])
        for name, tables in other.records.items():
            self.records.setdefault(name, []).extend(tables)
        self.work += other.work
        self.add_steps(other.steps, other.longest_step)
        self.ran_on(other.backends[0], other.devices[0])
