// Appended to the 1D program, for machines that Python cannot reach. It prints a Philox block, and
// how many of a million particles released at x = 1 survive in the setting of Figure 1.
#include <cstdio>
#include <vector>

int main() {
  using namespace gr;
  constexpr i64 N = 1000003;
  std::vector<u64> stream(N);
  std::vector<i32> state(N);
  std::vector<real> x(N), budget(N);
  Place place = {};
  Advance advance = {};
  Draw draw = {stream.data(), 1};
  for (u32 k = 0; k < 20; ++k) {
    place.key[k] = advance.key[k] = draw.key[k] = k / 2 * (k % 2 ? 0xBB67AE85u : 0x9E3779B9u);
  }
  i64 bits[2], work = 0, free = 0;
  gr_draw(&draw, bits, 0, 1);

  place.pool = advance.pool = {stream.data(), state.data(), x.data(), 0, budget.data(), 0, 0, 0, N};
  place.lower[0] = -0.6;
  place.half[0] = advance.half[0] = 1;
  place.attempts = place.numbered = 1;
  gr_place(&place, state.data(), 0, N);
  advance.motion.spread = sqrt(2. / 25) / 2.5;
  advance.rate[0] = 2 * 2.5;
  advance.safe[0] = 1 - 3.45 * advance.motion.spread;
  advance.last = 25;
  gr_advance(&advance, &work, 0, N);
  for (i32 s : state) free += s == GR_FREE;
  printf("%016llx%016llx %f\n", bits[1], bits[0], double(free) / N);
}
