// Numbers: centre (3), radius.
#pragma once
#include "shapes/solid.cuh"

namespace gr {

template <class S>
GR_FN Probe probe_ball(const S& solid, const Point& p) {
  Point outward = relative(solid, p);
  Real distance = normalise(outward) - solid.number(3);
  return {distance, outward, 0};
}

}  // namespace gr
