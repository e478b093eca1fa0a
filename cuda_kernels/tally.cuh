// Which cell of the histogram a particle counts in.
#pragma once
#include "arguments.cuh"

namespace gr {

// In float64, so that counts agree with a histogram of the positions that users are given. The
// nudge puts a point on an edge into the upper bin whichever way its coordinate was rounded.
GR_FN i32 bin_of(double offset, double bins_per_length, i32 bins) {
  i32 bin = static_cast<i32>(offset * bins_per_length + 1e-9);
  return bin < 0 ? 0 : bin < bins ? bin : bins - 1;
}

GR_FN i32 cell_of(const Tally& a, i64 i) {
  i32 cell = 0, bins = 1;
  double squared = 0;
  GR_UNROLL
  for (int k = 0; k < DIM; ++k) {
    double offset = a.pool.x[k * a.pool.count + i] - a.origin[k];
    squared += offset * offset;
    cell = cell * a.bins[k] + bin_of(offset, a.bins_per_length[k], a.bins[k]);
    bins *= a.bins[k];
  }
  if (DIM > 1 && a.radial) cell = bin_of(sqrt(squared) - a.inner, a.bins_per_length[0], a.bins[0]);
  i32 state = a.pool.state[i];
  return state == GR_FREE ? cell : bins + (state > 0 ? state : 0);
}

}  // namespace gr
