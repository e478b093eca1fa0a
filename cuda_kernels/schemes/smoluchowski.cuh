// Position Jump Process II of Erban and Chapman (2007): Gaussian steps, mirrored at walls. With the
// bridge, a step that ends inside may still have hit the wall on its way.
#pragma once
#include "schemes/scheme.cuh"

namespace gr {

struct Scheme : Brownian {
#if GR_BRIDGE
  static constexpr bool BRIDGE = true;

  static GR_FN Real meet(Contact& contact, Real inward, Real shift, Real bridge) {
    Real push = Brownian::meet(contact, inward, shift, bridge);
    contact.local_time = select(bridge_touches(contact, bridge), Real(1), Real(0));
    return push;
  }
#endif
};

}  // namespace gr
