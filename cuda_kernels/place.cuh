// Maps over particles: starting them, and drawing numbers for them.
#pragma once
#include "box.cuh"
#include "faceted.cuh"
#include "images.cuh"

namespace gr {

// A uniform point of the box [lower, lower + extent], or of the boxes of the cover, that is open
// and in the region and the enclosure, by rejection. Returns the lanes that found none.
GR_FN Mask scatter(const Place& a, Stream stream, Mask pending, Point& p, Int& enclosure) {
  GR_ROLLED
  for (i32 attempt = 0; attempt < a.attempts && any(pending); ++attempt) {
    Block<Word> b = draw(stream, Word(attempt), GR_FOR_PLACE, 0, a.key);
    Point trial;
    Word box, unused;
    multiply_wide(b.word[3], a.boxes, box, unused);
    GR_UNROLL
    for (int k = 0; k < DIM; ++k) {
      Real lower = a.cover ? fetch(a.cover + k * a.boxes, truncate(to_real(box))) : a.lower[k];
      trial.x[k] = mad(uniform(b.word[k]), a.extent[k], lower);
    }
    trial = wrapped(a.half, trial);
    GR_UNROLL
    for (int k = 0; k < DIM; ++k) trial.x[k] = clamp(trial.x[k], -a.half[k], a.half[k]);
    p = select(pending, trial, p);
    Mask good = pending;
    if (a.region >= 0) good = good & in_region(a.regions, a.region, trial, a.margin, good);
    Int found = enclosure_at(a.solids, a.faceted, trial, a.margin, good);
    good = good & (MEMBRANES && a.enclosure >= 0 ? found == a.enclosure : found >= 0);
    enclosure = select(good, found, enclosure);
    pending = pending & !good;
  }
  return pending;
}

// Points that are given, or one for all, have been moved clear of the walls.
GR_FN Mask find_start(const Place& a, Stream stream, i64 item, int width, Point& p,
                      Int& enclosure) {
  bool point = true;
  GR_UNROLL
  for (int k = 0; k < DIM; ++k) {
    p.x[k] = a.lower[k];
    point = point && a.extent[k] == 0;
    for (int l = 0; a.given && l < width; ++l) {
      set_lane(p.x[k], l, a.given[k * a.ids + (item + l) % a.ids]);
    }
  }
  if (!point) return scatter(a, stream, first_lanes(width), p, enclosure);
  if (MEMBRANES) enclosure = enclosure_at(a.solids, a.faceted, p, a.margin, first_lanes(width));
  return first_lanes(width) & (enclosure < 0);
}

// Numbers released particles, and sets their clocks to the start of a leg.
GR_FN void release(const Place& a, i64 item, int width) {
  const Particles& table = a.particles;
  i64 row = a.offset + item;
  if (table.replicate) {
    for (int l = 0; l < width; ++l) {
      i64 replicate = a.replicate_offset + (item + l) / a.ids, id = a.first_id + (item + l) % a.ids;
      table.replicate[row + l] = static_cast<i32>(replicate);
      table.stream[row + l] = id ^ replicate_bits(a.first_replicate + replicate);
    }
  } else {
    u64 flipped = replicate_bits(a.first_replicate), first = a.first_id + item;
    // A loop of constant length becomes one vector store.
    for (int l = 0; l < LANES && width == LANES; ++l) table.stream[row + l] = (first + l) ^ flipped;
    for (int l = 0; l < width && width < LANES; ++l) table.stream[row + l] = (first + l) ^ flipped;
  }
  for (int c = 0; table.local_time && c < 2 * DIM + CURVED; ++c) {
    store(table.local_time + c * table.rows + row, Real(0), width);
  }
  for (int l = 0; table.species && l < width; ++l) {
    table.species[row + l] = a.species;
    table.subject[row + l] = 0;
    table.leg[row + l] = a.leg;
    table.draws[row + l] = 0;
    table.time_left[row + l] = table.time_left[table.rows + row + l] = -1;
  }
}

// Gives new particles whatever is random about their start. Those that find no place are removed.
GR_FN void place(const Place& a, i32* state, i64 item, int width) {
  const Particles& table = a.particles;
  i64 row = a.offset + item;
  if (a.ids) release(a, item, width);
  Draws draws = {{}, Word(0u), a.key};
  load_halves(table.stream + row, width, draws.stream.low, draws.stream.high);
  Point p;
  Int enclosure = 0;
  Mask removed = find_start(a, draws.stream, item, width, p, enclosure);
  if (MEMBRANES) store(table.enclosure + row, enclosure, width);
  if (any(removed)) atomic_add(a.counters + GR_REMOVED, sum(select(removed, Int(1), Int(0))));
  store(state + row, select(removed, Int(GR_GONE), Int(a.ids ? GR_FREE : GR_REACTING)), width);
  Block<Word> thresholds = {};
  if (table.threshold) thresholds = draws(GR_FOR_THRESHOLD);
  GR_UNROLL
  for (int k = 0; k < DIM; ++k) {
    i64 at = k * table.rows + row;
    p.x[k] = Scheme::snap(a.motion, p.x[k], a.half[k]);
    store(table.x + at, p.x[k], width);
    if (table.threshold) store(table.threshold + at, fine_exponential(thresholds.word[k]), width);
    if (Scheme::VELOCITY) {
      store(table.velocity + at, Scheme::start_velocity(a.motion, draws(GR_FOR_VELOCITY, k), k),
            width);
    }
  }
  start_displacement(table, row, p, width);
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

}  // namespace gr
