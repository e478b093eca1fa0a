// Entry points for the reaction-diffusion master equation. They branch too much for vector lanes.
#include "compartments/events.cuh"
#include "compartments/split.cuh"

GR_KERNEL(gr_events, Events, run_events, 1, false)
GR_KERNEL(gr_react, React, react, 1, false)
GR_KERNEL(gr_diffuse, Diffuse, diffuse, 1, false)
