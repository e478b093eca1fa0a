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

template <class S>
GR_FN Chord chord_of_ball(const S& solid, const Point& p, const Point& direction, Real swell) {
  return through_ball(relative(solid, p), direction, 1, solid.number(3) + swell);
}

}  // namespace gr
