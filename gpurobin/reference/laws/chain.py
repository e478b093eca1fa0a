"""Running a Markov chain's mean for millions of steps."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from gpurobin.arrays import Array
from gpurobin.plan.timeline import Timeline
from gpurobin.plan.walls import Walls

_DIRECT_WORK = 2e8
_DIRECT_STEPS = 4000
_MOST_VECTORS = 120


def evolve(
    walls: Walls,
    dt: float,
    one_step: Callable[[Array], sparse.csr_array],
    state: Array,
    times: Sequence[float],
) -> Array:
    """The state at each time. `one_step` makes a step's matrix from the probabilities per hit."""
    timeline, now, states = Timeline(dt, True, walls.stairs), 0.0, []
    built: tuple[bytes, sparse.csr_array] | None = None
    for time in times:
        timeline.check(time)
        while now < time:
            segment = timeline.segment(now, time)
            chances = walls.probability(walls.reactivity(segment.start, segment.end))
            if built is None or built[0] != chances.tobytes():
                built = chances.tobytes(), one_step(chances)
            state, now = power(built[1], segment.steps, state), segment.end
        states.append(state)
    return np.array(states)


def power(matrix: sparse.csr_array, steps: int, state: Array) -> Array:
    """matrix^steps @ state."""
    long = steps > _DIRECT_STEPS and steps * (matrix.nnz + 4000) > _DIRECT_WORK and state.any()
    # A walk that alternates between two sets of sites is smooth only in double steps.
    if long and (jumped := _krylov(matrix @ matrix, steps // 2, state)) is not None:
        state, steps = jumped, steps % 2
    for _ in range(steps):
        state = matrix @ state
    return state


def _krylov(matrix: sparse.csr_array, steps: int, state: Array) -> Array | None:
    """Arnoldi's method on a shifted inverse, which finds the slow modes that outlast the steps."""
    identity, shift = sparse.eye_array(state.size), steps / 10
    solve = splu(sparse.csc_array(identity + shift * (identity - matrix))).solve
    basis, hessenberg = (
        np.zeros((_MOST_VECTORS + 1, state.size)),
        np.zeros((_MOST_VECTORS + 1,) * 2),
    )
    size, previous = np.linalg.norm(state), None
    basis[0] = state / size
    for k in range(1, _MOST_VECTORS + 1):
        vector = solve(basis[k - 1])
        for _ in range(2):
            overlap = basis[:k] @ vector
            hessenberg[:k, k - 1] += overlap
            vector -= overlap @ basis[:k]
        hessenberg[k, k - 1] = rest = np.linalg.norm(vector)
        if k % 10 == 0 or rest < 1e-12:
            loss = (np.linalg.inv(hessenberg[:k, :k]) - np.eye(k)) / shift
            # (1 − E)^m = exp(−m E) (1 − m E² / 2), to a relative 1 / m² for the modes that matter.
            with np.errstate(all="ignore"):
                weights = linalg.expm(-steps * loss) @ (
                    np.eye(k)[0] - steps / 2 * loss @ loss[:, 0]
                )
                answer = size * weights @ basis[:k]
                change = np.inf if previous is None else np.abs(answer - previous).sum()
            if rest < 1e-12 or change < 1e-7 * np.abs(state).sum():
                return np.asarray(answer)
            previous = answer
        basis[k] = vector / rest
    return None
