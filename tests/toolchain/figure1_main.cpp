// Appended to the 1D program, for machines that Python cannot reach. It prints a Philox block, and
// how many of a million particles released at x = 1 survive in the setting of Figure 1.
#include <cstdio>
#include <vector>

int main() {
  using namespace gr;
  constexpr i64 N = 1000003;
  std::vector<u64> stream(N);
  std::vector<i32> state(N);
  std::vector<real> x(N), threshold(N);
  Place place = {};
  CommonStep advance = {};
  Draw draw = {stream.data(), 1};
  for (u32 k = 0; k < 20; ++k) {
    place.key[k] = advance.key[k] = draw.key[k] = k / 2 * (k % 2 ? 0xBB67AE85u : 0x9E3779B9u);
  }
  i64 bits[2], ledger[GR_COUNTERS + 2] = {};
  gr_draw(&draw, bits, 0, 1);

  place.particles = {stream.data(), state.data(), nullptr, x.data()};
  place.particles.threshold = threshold.data();
  place.particles.rows = place.ids = N;
  place.lower[0] = -0.6;
  place.half[0] = advance.half[0] = 1;
  gr_place(&place, state.data(), 0, N);
  CommonLeg leg = {};
  leg.motion.sigma = ::sqrt(2. / 25) / 2.5;
  leg.rate[0] = 2 * 2.5;
  leg.safe[0] = 1 - 3.45 * leg.motion.sigma;
  leg.last = 25;
  leg.frame = -1;
  advance.particles = place.particles;
  advance.sizes = {1, 1, 2, 2};
  advance.legs = &leg;
  advance.leg_count = 1;
  gr_advance(&advance, ledger, 0, N);
  printf("%016llx%016llx %f\n", bits[1], bits[0], 1 - double(ledger[GR_COUNTERS]) / N);
}
