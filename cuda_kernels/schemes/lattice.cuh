// Position Jump Process I of Erban and Chapman (2007): at most one jump a step between cell
// centres. The spacing m.spread is a power of two, so positions are exact, and the mirror image of
// a jump through a wall is the cell that it left.
#pragma once
#include "schemes/scheme.cuh"

namespace gr {

struct Scheme : SchemeDefaults {
  using Noise = IntegerNoise<1>;

  // The thresholds are cumulative over -x, +x, -y, +y, -z, +z.
  static GR_FN Real shift(const Motion& m, Real, const Noise& noise, int axis, int j, Share) {
    Word w = noise.get(0, j);
    Real jump = select(w < Word(m.threshold[2 * axis + 1]), Real(m.spread), Real(0));
    jump = select(w < Word(m.threshold[2 * axis]), Real(-m.spread), jump);
    return axis == 0 ? jump : select(w < Word(m.threshold[2 * axis - 1]), Real(0), jump);
  }

  static GR_FN Real snap(const Motion& m, Real x, real half) {
    real last = half - m.spread / 2;
    return smaller(to_real(truncate((x + half) / m.spread)) * m.spread - last, last);
  }
};

}  // namespace gr
