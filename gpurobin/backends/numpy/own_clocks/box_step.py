"""Steps in a box without solids, where each axis is sampled exactly."""

import numpy as np

from gpurobin.arrays import Array
from gpurobin.backends.numpy.box import Lanes
from gpurobin.backends.numpy.capture import capture_place, first_capture, levels, passage_fraction
from gpurobin.backends.numpy.own_clocks.step import Launch, less_time, no_capture
from gpurobin.philox import Purpose


def step_in_box(launch: Launch, step: Lanes) -> Lanes:
    """One step of the scheme local_time. Moves the particles, and returns who was caught."""
    shift, spare = launch.displacement(step)
    end, contacts, capture = step.x + shift, {}, no_capture(step)
    for axis in range(len(end)):
        if axis not in launch.walled:
            launch.fold(axis, end[axis])
            continue
        bridge = launch.random.exponential(launch.word(step, "bridge", axis))
        end[axis], contacts[axis] = launch.cross_axis(axis, step.x[axis], shift[axis], step.variance, bridge)
    launch.table.x[:, step.row] = end
    for axis, contact in contacts.items():
        launch.keep_local_time(step.row, contact.wall, contact.local_time)
        # Steps are short near the edge of a patch, so any point of one tells which patch it touched.
        contact.boundary = launch.boundary_at(launch.on_wall(axis, end, contact.wall), contact.wall)
        contact.rate = launch.wall_rate(step, contact.boundary)
        contact.threshold = launch.exponential(step, "threshold", axis)
        contact.adsorbs = contact.rate * contact.local_time > contact.threshold
        capture.caught |= contact.adsorbs
    if (who := np.flatnonzero(capture.caught)).size:
        contacts = {axis: contact[who] for axis, contact in contacts.items()}
        capture[who] = _adsorb(launch, step[who], end[:, who], contacts, spare[who])
    return capture


def _adsorb(launch: Launch, step: Lanes, end: Array, contacts: dict[int, Lanes], spare: Array) -> Lanes:
    if len(end) == 1:
        uniform = launch.random.uniform(launch.word(step, "passage"))
        fraction = passage_fraction(*levels(contacts[0]), step.variance, spare, uniform)
        first = Lanes(axis=np.zeros(spare.size, int), wall=contacts[0].wall, fraction=np.minimum(fraction, 1))
    else:
        first = first_capture(launch, step, contacts)
    first.caught, first.boundary = True, first.wall
    for axis, contact in contacts.items():
        first.boundary = np.where(first.axis == axis, contact.boundary, first.boundary)
        end = np.where(first.axis == axis, launch.on_wall(axis, end, first.wall), end)

    def wall_rate(own: Lanes, axis: int, wall: Array) -> Array:
        return launch.wall_rate(own, launch.boundary_at(launch.on_wall(axis, own.x, wall), wall))

    place = capture_place(launch, step, end, first, wall_rate)
    on_boundary = launch.boundary_at(place, first.wall) == first.boundary
    launch.table.x[:, step.row] = np.where(on_boundary, place, end)
    return first


def moves_left(left: Array) -> Array:
    """A scheme with a fixed step moves at the middle of each, and the unit of time is that step."""
    return np.asarray(np.floor(left + 0.5))


def take_fixed_steps(launch: Launch, step: Lanes) -> Lanes:
    """The moves, at most four, within the step. It sets the clock of an adsorbed particle."""
    table, scheme, random, capture = launch.table, launch.scheme, launch.random, no_capture(step)
    left = table.time_left[:, step.row]
    before = moves_left(left[0])
    moves = before - moves_left(less_time(left, step.duration)[0])
    step.noise = scheme.noise(step.stream, step.draws)
    words = random.words(step.stream, step.draws, Purpose.THRESHOLD)
    thresholds = random.fine_exponential(words[: len(step.x)], words[3])
    bridges = {
        axis: random.exponential(random.words(step.stream, step.draws, Purpose.BRIDGE, axis))
        for axis in launch.walled
    }
    for j in range(4):
        who = np.flatnonzero(~capture.caught & (moves > j))
        own, contacts = step[who], {}
        x, variance = table.x[:, own.row], own.motion.sigma**2
        velocity = x if table.velocity is None else table.velocity[:, own.row]
        shift = scheme.shift(own.motion, velocity, own.noise[j])
        end = x + shift
        for axis in range(len(x)):
            if axis in launch.walled:
                end[axis], contact = launch.cross_axis(axis, x[axis], shift[axis], variance, bridges[axis][j, who])
                contact.rate, contact.threshold = launch.empty_wall_rate(own, contact.wall), 0
                thresholds[axis, who] -= contact.rate * contact.local_time
                contact.adsorbs, contacts[axis] = thresholds[axis, who] < 0, contact
                capture.caught[who] |= contact.adsorbs
                turned = np.flatnonzero(contact.end < 0)
            else:
                turned = launch.fold(axis, end[axis])
            velocity[axis, turned] *= -1
        if table.velocity is not None:
            table.velocity[:, own.row] = scheme.kick(own.motion, velocity, own.noise[j])
        if (caught := np.flatnonzero(capture.caught[who])).size:
            first = first_capture(launch, own[caught], {k: c[caught] for k, c in contacts.items()})
            end[first.axis, caught] = launch.half[first.axis] * (2 * (first.wall % 2) - 1)
            capture.boundary[who[caught]] = first.wall
            table.time_left[:, own.row[caught]] = np.outer([1, 0], before[who[caught]] - j - 0.5)
        table.x[:, own.row] = end
    return capture
