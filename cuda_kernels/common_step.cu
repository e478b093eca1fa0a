// Entry points for inert particles in a box.
#include "common_step.cuh"
#include "particles.cuh"

#ifndef GR_MAPS_ONLY
GR_LEDGER_KERNEL(gr_advance, CommonStep, advance_together, !GR_DOUBLE)
#endif
