// Mass-action reactions in one well-mixed cell. Species s of the cell is at n[s * stride].
#pragma once
#include "arguments.cuh"

namespace gr {

constexpr int SPECIES = GR_SPECIES;
constexpr int REACTIONS = GR_REACTIONS;

// rate * n (n - 1) ... for each reactant, with no factorial: 2 A has the propensity k A (A - 1).
template <class Count>
GR_FN double propensity(const Network& net, int r, double rate, const Count* n, i64 stride) {
  for (int t = net.term_start[r]; t < net.term_start[r + 1]; ++t) {
    double count = static_cast<double>(n[net.term_species[t] * stride]);
    for (int k = 0; k < net.term_order[t]; ++k) rate *= count > k ? count - k : 0;
  }
  return rate;
}

template <class Count>
GR_FN void fire(const Network& net, int r, Count times, Count* n, i64 stride) {
  for (int t = net.term_start[r]; t < net.term_start[r + 1]; ++t) {
    n[net.term_species[t] * stride] += times * net.term_change[t];
  }
}

// The distance in the list of cells between neighbours along an axis.
GR_FN i64 cell_stride(const Grid& grid, int axis) {
  i64 stride = 1;
  for (int k = DIM - 1; k > 0; --k) stride *= k > axis ? grid.shape[k] : 1;
  return stride;
}

GR_FN i32 cells_along(const Grid& grid, int axis) {
  return axis == 0 ? grid.shape[0] : axis == 1 ? grid.shape[1] : grid.shape[2];
}

}  // namespace gr
