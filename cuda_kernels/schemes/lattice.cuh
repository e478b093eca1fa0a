// Position Jump Process I of Erban and Chapman (2007): at most one jump a step between cell
// centres. The spacing m.sigma is a power of two, so positions are exact, and the mirror image of
// a jump through a wall is the cell that it left.
#pragma once
#include "schemes/scheme.cuh"

namespace gr {

struct Scheme : SchemeDefaults {
  using Noise = IntegerNoise<1>;

  // The chances are cumulative over -x, +x, -y, +y, -z, +z.
  template <class M>
  static GR_FN Real shift(const M& m, Real, const Noise& noise, int axis, int j, Duration) {
    Word w = noise.get(0, j);
    Real jump = select(w < Word(m.chance[2 * axis + 1]), Real(m.sigma), Real(0));
    jump = select(w < Word(m.chance[2 * axis]), Real(-m.sigma), jump);
    return axis == 0 ? jump : select(w < Word(m.chance[2 * axis - 1]), Real(0), jump);
  }

  static GR_FN Real snap(const Motion& m, Real x, real half) {
    real last = half - m.sigma / 2;
    return min(to_real(truncate((x + half) / m.sigma)) * m.sigma - last, last);
  }
};

}  // namespace gr
