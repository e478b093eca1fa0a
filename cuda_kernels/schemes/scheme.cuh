// What a scheme's header defines, as `struct Scheme`, with the defaults that it inherits:
//
//   Noise                          random numbers for a group of four steps
//   shift(m, v, noise, axis, j, s) the free displacement in step j, of which the share s is taken
//   kick(m, v, noise, axis, j)     the velocity after that step
//   start_velocity(m, block, axis) a velocity drawn from equilibrium
//   snap(m, x, half)               the position at which a particle placed at x starts
//   meet(...)                      a step near a flat wall
#pragma once
#include "arguments.cuh"
#include "random.cuh"

namespace gr {

// How a step met a wall.
struct Touch {
  Real from, to;  // the distances to the wall of the start and of the free end point
  Real gain;      // local time, or 1 for a hit
  Int slot;
};

// How far a Brownian bridge strays, as the largest product of its ends' distances to a wall at
// which it still touches that wall. So it touches with probability exp(-2 from to / variance).
GR_FN Real stray_of(Word w, Real variance) { return exponential(w, 0.5_r * variance); }
GR_FN Mask bridge_touches(const Touch& touch, Real stray) { return touch.from * touch.to <= stray; }

struct SchemeDefaults {
  static constexpr bool VELOCITY = false;
  static constexpr bool BRIDGE = false;      // meet() needs to know how far the path strayed
  static constexpr bool LOCAL_TIME = false;  // steps can begin and end at any time

  template <class Noise>
  static GR_FN Real kick(const Motion&, Real v, const Noise&, int, int) {
    return v;
  }
  static GR_FN Real start_velocity(const Motion&, const Block<Word>&, int) { return 0; }
  static GR_FN Real snap(const Motion&, Real x, real) { return x; }

  // Sets touch.gain and returns how far the end point is pushed back. The paper's schemes count a
  // hit when the end point lies beyond the wall, and mirror it. The step is inward * shift away
  // from the wall; the sign comes apart so that costly work need not wait for the position.
  static GR_FN Real meet(Touch& touch, Real /*inward*/, Real /*shift*/, Real /*stray*/) {
    touch.gain = select(touch.to < 0, Real(1), Real(0));
    return larger(-(touch.to + touch.to), 0);
  }
};

// The share of a step that a particle takes, and its square root.
struct Share {
  Real time, length;
};

// Brownian motion with constant drift, sampled exactly.
struct Brownian : SchemeDefaults {
  using Noise = NormalNoise;

  static GR_FN Real displacement(const Motion& m, Real normal, int axis, Share share) {
    return mad(share.length * m.spread, normal, share.time * m.drift[axis]);
  }
  static GR_FN Real shift(const Motion& m, Real, const Noise& noise, int axis, int j, Share share) {
    return displacement(m, noise.get(axis, j), axis, share);
  }
};

}  // namespace gr
