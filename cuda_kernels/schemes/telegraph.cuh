// Velocity Jump Process I of Erban and Chapman (2007): each axis moves at the speed m.sigma, and
// turns at the end of a step with a probability that depends on the direction only under drift.
#pragma once
#include "schemes/scheme.cuh"

namespace gr {

struct Scheme : SchemeDefaults {
  using Noise = IntegerNoise<DIM>;
  static constexpr bool VELOCITY = true;

  template <class M>
  static GR_FN Real shift(const M&, Real v, const Noise&, int, int, Duration) {
    return v;
  }

  template <class M>
  static GR_FN Real kick(const M& m, Real v, const Noise& noise, int axis, int j) {
    Word turning = select(v < 0, Word(m.chance[2 * axis]), Word(m.chance[2 * axis + 1]));
    return select(noise.get(axis, j) < turning, -v, v);
  }

  template <class M>
  static GR_FN Real start_velocity(const M& m, const Block<Word>& b, int axis) {
    Mask forward = mad(uniform(b.word[0]), 2, -1) * m.sigma < m.drift[axis];
    return select(forward, Real(m.sigma), Real(-m.sigma));
  }
};

}  // namespace gr
