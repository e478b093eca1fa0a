// Skorokhod's reflection, sampled exactly from the minimum of a Brownian bridge. The push that
// keeps the path inside is the boundary local time, and a Robin wall adsorbs at K / D per unit of
// it.
#pragma once
#include "schemes/scheme.cuh"

namespace gr {

struct Scheme : Brownian {
  static constexpr bool BRIDGE = true;
  static constexpr bool LOCAL_TIME = true;

  static GR_FN Real meet(Touch& touch, Real inward, Real shift, Real stray) {
    Real half = 0.5_r * shift;
    Real depth = root(mad(half, half, stray)) - mad(inward, half, touch.from);
    // The subtraction can round a graze to nothing, yet an absorbing wall must still see it.
    Mask touched = bridge_touches(touch, stray);
    touch.gain = select(touched, larger(depth, 1e-20_r), Real(0));
    return touch.gain;
  }
};

}  // namespace gr
