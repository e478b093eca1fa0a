// Entry points for the reaction-diffusion master equation. They branch too much for vector lanes.
#include "compartments/events.cuh"
#include "compartments/split.cuh"

GR_KERNEL(gr_sum_rates, Events, sum_rates)
GR_LEDGER_KERNEL(gr_events, Events, run_replicates, false)
GR_KERNEL(gr_react, React, react)
GR_KERNEL(gr_diffuse, Diffuse, diffuse)
