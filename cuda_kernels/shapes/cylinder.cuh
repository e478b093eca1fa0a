// Numbers: centre (3), unit axis (3), radius, half length. Faces: side, start, end.
#pragma once
#include "shapes/solid.cuh"

namespace gr {

template <class S>
GR_FN Probe probe_cylinder(const S& solid, const Point& p) {
  Point v = relative(solid, p), axis;
  for (int k = 0; k < DIM; ++k) axis.x[k] = solid.number(3 + k);
  Real height = dot(v, axis);
  Point radial = along(v, axis, -height);
  Real side = normalise(radial) - solid.number(6), cap = magnitude(height) - solid.number(7);
  Mask on_side = side > cap, past_rim = (side > 0) & (cap > 0);
  Real distance = select(past_rim, root(mad(side, side, cap * cap)), larger(side, cap));
  Real per_distance = 1 / larger(distance, 1e-18_r);
  Real across = select(past_rim, side * per_distance, select(on_side, Real(1), Real(0)));
  Real up = select(past_rim, cap * per_distance, 1 - across);
  Point outward;
  for (int k = 0; k < DIM; ++k) {
    outward.x[k] = mad(radial.x[k], across, axis.x[k] * with_sign(up, height));
  }
  return {distance, outward, select(on_side, Int(0), select(height < 0, Int(1), Int(2)))};
}

}  // namespace gr
