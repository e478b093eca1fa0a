// Numbers: centre (3), half widths (3).
#pragma once
#include "shapes/solid.cuh"

namespace gr {

template <class S>
GR_FN Probe probe_box(const S& solid, const Point& p) {
  Point v = relative(solid, p), excess, outward;
  Real most = -1e30_r;
  for (int k = 0; k < DIM; ++k) {
    excess.x[k] = magnitude(v.x[k]) - solid.number(3 + k);
    most = larger(most, excess.x[k]);
  }
  // From inside the nearest point lies on one face; from outside it may be on an edge or a corner.
  Mask outside = most > 0;
  for (int k = 0; k < DIM; ++k) {
    Real nearest_face = select(excess.x[k] >= most, Real(1), Real(0));
    outward.x[k] = with_sign(select(outside, larger(excess.x[k], 0), nearest_face), v.x[k]);
  }
  Real length = normalise(outward);
  return {select(outside, length, most), outward, 0};
}

}  // namespace gr
