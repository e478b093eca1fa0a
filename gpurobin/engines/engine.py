"""What the driver needs from an engine, and the clock that both engines keep."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from typing import Any, Protocol, Self

from gpurobin.arrays import Array
from gpurobin.plan.timeline import Segment

Columns = dict[str, Array]

# Long enough to hide the cost of a launch; short enough for Ctrl-C and a display's watchdog.
LAUNCH_SECONDS = 0.1


@dataclass
class Clock:
    time: float = 0.0
    steps: int = 0
    """Taken since time 0; this numbers the random draws."""
    work: int = 0
    """Particle-steps or events."""
    longest: float = 0.0
    """The longest step taken."""
    segment: Segment | None = None
    done: int = 0
    """Steps taken of the segment."""

    def continues(self, target: float) -> bool:
        """Whether an unfinished segment is on the way to `target`."""
        return bool(self.segment and self.done < self.segment.steps and self.segment.end <= target)

    def begin(self, segment: Segment) -> None:
        self.segment, self.done = segment, 0

    def tick(self, steps: int) -> None:
        assert self.segment is not None
        self.steps, self.done = self.steps + steps, self.done + steps
        self.time = self.segment.time_after(self.done)
        self.longest = max(self.longest, self.segment.dt)

    def state(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def restored(cls, state: dict[str, Any]) -> Self:
        segment = state["segment"] and Segment(**state["segment"])
        return replace(cls(**state), segment=segment)


class Pacer:
    """Sizes each launch from how long the last one took. Results never depend on it."""

    def __init__(self, amount: float) -> None:
        self.amount = amount

    def took(self, amount: float, seconds: float) -> None:
        fitting = amount * LAUNCH_SECONDS / max(seconds, 1e-6)
        if seconds > LAUNCH_SECONDS:
            self.amount = fitting
        else:  # a launch that was cut short says little about a longer one
            self.amount = max(self.amount, min(fitting, 4 * amount))


class Engine(Protocol):
    clock: Clock

    def advance(self, target: float) -> Iterator[bool]:
        """Work towards `target`, pausing often.

        A pause yields True if the state may be read, saved or sent to another target, and False
        if the work must be resumed first.
        """

    def tallies(self) -> Columns:
        """counts, adsorbed, produced and consumed, each with a leading axis of replicates."""

    def records(self, final: bool) -> dict[str, Columns]:
        """Per-particle data. Events are handed over once, and positions only if `final`."""

    def state(self) -> dict[str, Any]:
        """Plain data and host arrays, the same for every backend."""

    def restore(self, state: dict[str, Any]) -> None: ...
