"""Whether `auto` should try the GPU or the CPU first.

A GPU is quick only through the number of its threads, so it wins where a job keeps enough of them
busy. The numbers are estimates and not timings. They leave out the machine at hand and `threads`,
so that the same job always gets the same backend, and with it the same result.
"""

from gpurobin.engines.growth import growth, load
from gpurobin.plan import Plan
from gpurobin.schemes import Compartments

# The cores of a workstation that has a GPU.
_CORES = 16
# On code that branches and waits for memory, one core is worth about this many threads of a GPU.
_THREADS_PER_CORE = 32
# Particles share a core's vector lanes. Cells do not, but a GPU needs several launches a step.
_LANES = 8


def suits_gpu(plan: Plan) -> bool:
    # One thread works through a replicate's events, or admits its particles to walls that fill.
    if plan.sites or (isinstance(plan.scheme, Compartments) and not plan.scheme.dt):
        return plan.replicates >= _CORES * _THREADS_PER_CORE
    return plan.replicates * load(plan) * growth(plan) >= _CORES * _THREADS_PER_CORE * _LANES
