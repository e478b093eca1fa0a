// Position Jump Process II of Erban and Chapman (2007): Gaussian steps, mirrored at walls. With the
// bridge, a step that ends inside may still have hit the wall on its way.
#pragma once
#include "schemes/scheme.cuh"

namespace gr {

struct Scheme : Brownian {
#if GR_BRIDGE
  static constexpr bool BRIDGE = true;

  static GR_FN Real meet(Touch& touch, Real inward, Real shift, Real stray) {
    Real push = Brownian::meet(touch, inward, shift, stray);
    touch.gain = select(bridge_touches(touch, stray), Real(1), Real(0));
    return push;
  }
#endif
};

}  // namespace gr
