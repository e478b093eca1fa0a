"""Where pairs cannot keep to mass action at the rate that was asked for, and by how much."""

import math
from collections.abc import Iterator

import numpy as np

from gpurobin.errors import warn
from gpurobin.plan.pairs.meetings import Meetings
from gpurobin.plan.pairs.pairings import Group

# A warning is given if a rate is expected to be off by more.
_NOTICEABLE = 0.02
# The same if the share of reactions that were forgone is so many times what the step aimed at.
_CROWDED = 4.0
# Depletion is felt up to this share of a domain's width.
_OF_WIDTH = 1 / 3


def correlation(meetings: Meetings, group: Group, dt: float, time: float = math.inf) -> float:
    """About the share by which the depletion round each particle changes a group's rate.

    It reaches as far as a particle diffuses by that time or before it reacts, or across the domain.
    """
    D, dimension = float(meetings.pair_D(group).min()), meetings.model.dimension
    lifetime = min(time, 1 / meetings.hazard if meetings.hazard else math.inf)
    reach = min(math.sqrt(D * lifetime), _OF_WIDTH * float(meetings.widths.max()))
    near, k = max(meetings.radius(group, dt), meetings.sigma(group, dt)), meetings.depleting(group)
    if dimension == 3:
        return k / (4 * math.pi * D * max(reach, near))
    if dimension == 2:
        return k / (2 * math.pi * D) * math.log1p(reach / near)
    return k * reach / (2 * D)


def _doubts(meetings: Meetings, group: Group, dt: float) -> Iterator[str]:
    model, radius = meetings.model, meetings.radius(group, dt)
    if model.dimension < 3 and (share := correlation(meetings, group, dt)) > _NOTICEABLE:
        yield (
            f"is limited by diffusion, and in {model.dimension}D has no steady rate constant. Its"
            f" probability is that of a well-mixed pair, which reacts about {share:.0%} faster"
        )
    if radius > meetings.pore:
        yield (
            f"has a radius of {radius:.3g}, which is large beside the room between walls (volume"
            f" over area is {meetings.pore:.3g}), so it is slower than its rate says"
        )
    names, speeds = list(model.species), []
    for pairing in group.pairings:
        slower, faster = (names[species] for species in pairing.species)
        left_behind = model.flow and not model.species[slower].D
        carried = model.flow.top_speed(model.domain) if model.flow and left_behind else 0
        speeds.append(math.dist(model.drift(slower), model.drift(faster)) + carried)
    # Half of the Péclet number is the first correction to the rate at which diffusion supplies.
    share = max(speeds) * meetings.limiting_radius[group] / (2 * meetings.pair_D(group).min())
    if share > _NOTICEABLE:
        yield f"is up to {share:.0%} faster than its rate, as one reactant drifts past the other"


def warn_of_doubts(meetings: Meetings, dt: float) -> None:
    for group in meetings.groups:
        for doubt in _doubts(meetings, group, dt):
            warn(f"{meetings.model.reactions[group.first_reaction].equation!r} {doubt}")


def warn_of_crowding(meetings: Meetings, dt: float, forgone: int, fired: int) -> None:
    """After a run, from how many particles lost a reaction to an earlier one in the same step."""
    allowed = _CROWDED * meetings.per_step * fired
    if forgone > allowed + 5 * np.sqrt(allowed + 4):
        warn(
            f"particles were denser than the step of {dt:.3g} allows for. Each reacts once a step,"
            f" so {forgone:,} lost a reaction, beside {fired:,} reactions that happened. Rates may"
            f" be too low; use LocalTime(dt={dt * meetings.per_step * fired / forgone:.2g}), or a"
            " smaller tolerance"
        )
