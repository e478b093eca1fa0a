// Skorokhod's reflection, sampled exactly from the minimum of a Brownian bridge. The push that
// keeps the path inside is the boundary local time, and a Robin wall adsorbs at K / D per unit of
// it.
#pragma once
#include "schemes/scheme.cuh"

namespace gr {

struct Scheme : Brownian {
  static constexpr bool BRIDGE = true;
  static constexpr bool LOCAL_TIME = true;

  static GR_FN Real meet(Contact& contact, Real inward, Real shift, Real bridge) {
    Real half = 0.5_r * shift;
    Real depth = sqrt(mad(half, half, bridge)) - mad(inward, half, contact.from);
    // The subtraction can round a graze to nothing, yet an absorbing wall must still see it.
    Mask touched = bridge_touches(contact, bridge);
    contact.local_time = select(touched, max(depth, 1e-20_r), Real(0));
    return contact.local_time;
  }
};

}  // namespace gr
