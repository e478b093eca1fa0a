// Periodic and mirrored walls tile space with images of the box. A particle's column `image` counts
// along each axis which of them it would be in, and so gives its unwrapped position.
#pragma once
#include "arguments.cuh"
#include "box.cuh"

namespace gr {

constexpr bool UNWRAPS = GR_UNWRAPS;

// Whether a wall of the box is Mirrored, and whether an axis has one. Odd images are then reversed.
GR_FN constexpr bool is_mirror(int wall) { return GR_MIRRORS >> wall & 1; }
GR_FN constexpr bool has_mirror(int axis) { return GR_MIRRORS >> 2 * axis & 3; }

GR_FN double unwrapped(double half, int axis, double x, i32 image) {
  return 2 * half * image + (has_mirror(axis) && (image & 1) ? -x : x);
}

// For new particles, from `row` on.
GR_FN void start_displacement(const Particles& table, i64 row, const Point& x, int width) {
  GR_UNROLL
  for (int k = 0; k < DIM && UNWRAPS; ++k) {
    store(table.start + k * table.rows + row, x.x[k], width);
    store(table.image + k * table.rows + row, Int(0), width);
  }
}

}  // namespace gr
