// Entry points for the particle schemes.
#include "advance.cuh"
#include "place.cuh"
#include "tally.cuh"

#ifndef GR_MAPS_ONLY
GR_KERNEL(gr_advance, Advance, advance, gr::LANES,
          !gr::CURVED && !gr::PATCHED && (!GR_DOUBLE || GR_DIM == 1))
GR_HISTOGRAM_KERNEL(gr_tally, Tally, cell_of)
#endif
GR_MAP_KERNEL(gr_place, Place, i32, place)
GR_MAP_KERNEL(gr_draw, Draw, i64, draw_bits)
GR_MAP_KERNEL(gr_inside, Inside, i32, locate)
