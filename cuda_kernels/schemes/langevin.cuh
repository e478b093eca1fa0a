// Velocity Jump Process II of Erban and Chapman (2007): Euler's scheme for the Langevin equation.
// m.damping is friction * dt, and the velocity relaxes to m.drift.
#pragma once
#include "schemes/scheme.cuh"

namespace gr {

struct Scheme : SchemeDefaults {
  using Noise = NormalNoise;
  static constexpr bool VELOCITY = true;

  static GR_FN Real shift(const Motion&, Real v, const Noise&, int, int, Share) { return v; }

  // The change is summed before it is added, because 1 - damping would round a small damping.
  static GR_FN Real kick(const Motion& m, Real v, const Noise& noise, int axis, int j) {
    Real push = mad(m.spread, noise.get(axis, j), m.damping * m.drift[axis]);
    return v + mad(v, -m.damping, push);
  }

  static GR_FN Real start_velocity(const Motion& m, const Block<Word>& b, int axis) {
    Real normal, unused;
    normal_pair(b.word[0], b.word[1], normal, unused);
    return mad(m.spread / root(Real(2 * m.damping)), normal, m.drift[axis]);
  }
};

}  // namespace gr
