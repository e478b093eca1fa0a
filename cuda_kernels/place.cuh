// Maps over particles: starting them, drawing numbers for them, and locating them.
#pragma once
#include "walker.cuh"

namespace gr {

// A uniform point of the box [lower, lower + extent] that is open and in the region, by rejection.
// Returns the lanes that found none.
GR_FN Mask scatter(const Place& a, Stream stream, Mask pending, Point& p) {
  bool point = true;
  for (int k = 0; k < DIM; ++k) {
    p.x[k] = a.lower[k];
    point = point && a.extent[k] == 0;
  }
  if (point) return no_lanes();
  GR_ROLLED
  for (i32 attempt = 0; attempt < a.attempts && any(pending); ++attempt) {
    Block<Word> b = draw(stream, attempt, GR_FOR_PLACE, 0, a.key);
    Point trial;
    GR_UNROLL
    for (int k = 0; k < DIM; ++k) {
      trial.x[k] = clamp(mad(uniform(b.word[k]), a.extent[k], a.lower[k]), -a.half[k], a.half[k]);
    }
    p = select(pending, trial, p);
    Mask good = pending;
    if (CURVED) good = good & (nearest_wall(a.solids, trial, good).distance >= a.margin);
    if (a.region >= 0) good = good & in_region(a.regions, a.region, trial);
    pending = pending & !good;
  }
  return pending;
}

// Gives new particles whatever is random about their start, and writes their state.
GR_FN void place(const Place& a, i32* state, i64 item, int width) {
  const Pool& pool = a.pool;
  i64 at = a.offset + item;
  if (a.numbered) {
    // A loop of constant length becomes one vector store.
    for (int l = 0; l < LANES && width == LANES; ++l)
      pool.stream[at + l] = a.first_stream + item + l;
    for (int l = 0; l < width && width < LANES; ++l)
      pool.stream[at + l] = a.first_stream + item + l;
  }
  Stream stream;
  load_halves(pool.stream + at, width, stream.low, stream.high);
  Mask dropped = no_lanes();
  if (a.attempts > 0) {
    Point p;
    dropped = scatter(a, stream, first_lanes(width), p);
    GR_UNROLL
    for (int k = 0; k < DIM; ++k) {
      store(pool.x + k * pool.count + at, Scheme::snap(a.motion, p.x[k], a.half[k]), width);
    }
  }
  store(state + at, select(dropped, Int(GR_DROPPED), Int(GR_FREE)), width);
  Block<Word> budgets = draw(stream, 0, GR_FOR_BUDGET, 0, a.key);
  GR_UNROLL
  for (int f = 0; f < FRONTS; ++f) {
    store(pool.budget + f * pool.count + at, fine_exponential(budgets.word[f]), width);
  }
  if (Scheme::VELOCITY && a.fresh_velocity) {
    GR_UNROLL
    for (int k = 0; k < DIM; ++k) {
      Block<Word> b = draw(stream, 0, GR_FOR_VELOCITY, k, a.key);
      store(pool.velocity + k * pool.count + at, Scheme::start_velocity(a.motion, b, k), width);
    }
  }
}

// One Philox block for each stream, as two rows of 64 bits.
GR_FN void draw_bits(const Draw& a, i64* bits, i64 at, int width) {
  Stream s;
  load_halves(a.stream + at, width, s.low, s.high);
  Block<Word> b = philox<Word>(s.low, s.high, Word(a.counter[0]), Word(a.counter[1]), a.key);
  for (int l = 0; l < width; ++l) {
    GR_UNROLL
    for (int row = 0; row < 2; ++row) {
      u64 low = lane(b.word[2 * row], l), high = lane(b.word[2 * row + 1], l);
      bits[row * a.count + at + l] = static_cast<i64>(high << 32 | low);
    }
  }
}

GR_FN void locate(const Inside& a, i32* inside, i64 at, int width) {
  Point p;
  for (int k = 0; k < DIM; ++k) p.x[k] = load(a.x + k * a.count + at, width);
  store(inside + at, select(in_region(a.regions, a.region, p), Int(1), Int(0)), width);
}

}  // namespace gr
