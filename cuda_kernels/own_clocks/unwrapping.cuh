// Counting the images of the box that a step passes into; see images.cuh.
#pragma once
#include "own_clocks/particle.cuh"

namespace gr {

// `widths` is counted in the direction of the box's own axis.
GR_FN void move_image(Particle& p, int axis, Int widths, Mask lanes) {
  Int& image = p.image[axis];
  if (has_mirror(axis)) widths = select((image & 1) > 0, -widths, widths);
  image = select(lanes, image + widths, image);
}

GR_FN Mask at_mirror(int axis, Mask upper) {
  return (is_mirror(2 * axis + 1) ? upper : no_lanes()) |
         (is_mirror(2 * axis) ? Mask(!upper) : no_lanes());
}

// For a move that would end at x, if the box did not fold it back.
GR_FN void count_images(const OwnClocks& a, Particle& p, int axis, Real x, Mask lanes) {
  if (!UNWRAPS || !(axis_kind(axis) == GR_PERIODIC || has_mirror(axis))) return;
  lanes = lanes & (abs(x) > a.half[axis]);
  if (has_mirror(axis)) lanes = lanes & at_mirror(axis, x > 0);
  move_image(p, axis, truncate(rint(x * (0.5_r / a.half[axis]))), lanes);
}

}  // namespace gr
