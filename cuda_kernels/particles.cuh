// The entry points that both stepping loops come with.
#pragma once
#include "compact.cuh"
#include "place.cuh"
#include "tally.cuh"

#ifndef GR_MAPS_ONLY
GR_HISTOGRAM_KERNEL(gr_tally, Tally, cell_of)
GR_KERNEL(gr_find_holes, Compact, find_hole)
GR_KERNEL(gr_fill_holes, Compact, fill_hole)
#endif
GR_MAP_KERNEL(gr_place, Place, i32, place)
GR_MAP_KERNEL(gr_draw, Draw, i64, draw_bits)
