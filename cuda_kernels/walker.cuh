// A particle held in registers for the length of a launch, and the steps that it may take.
#pragma once
#include "geometry.cuh"
#include GR_SCHEME

namespace gr {

// TIMED particles have their own start and stop times, and report where and when they stopped.
constexpr bool TIMED = GR_TIMED;
constexpr bool CURVED = GR_SOLID_KINDS != 0;
constexpr bool PATCHED = GR_PATCH_KINDS != 0;
constexpr bool KEEP_LOCAL_TIME = GR_KEEP_LOCAL_TIME;

// A front is something that can catch a particle by itself: the two walls of an axis, or (as front
// DIM) all curved walls together.
constexpr int FRONTS = DIM + CURVED;

// GR_OPEN, GR_PERIODIC, GR_MIRRORED (exact by folding, at any step) or GR_WALLED.
GR_FN constexpr int axis_kind(int axis) { return GR_AXES >> (2 * axis) & 3; }
GR_FN constexpr bool can_catch(int front) { return front == DIM || axis_kind(front) == GR_WALLED; }

struct Walker {
  Parked<i32, 0> at;  // its place in the pool
  Stream stream;
  Mask loaded, live;
  Point p;
  Real velocity[DIM];
  Real budget[FRONTS];
  Fours<Real, 2, -1> local_time;  // a row for lower and for upper walls, a column a front
  Real clearance;                 // the distance to the nearest curved wall

  // It takes the steps begin <= s < end: the first from the share `opens` on, and the last up to
  // the share `closes`. If it `expires`, its reaction clock rings then, and if it was
  // caught, that is when.
  Int begin, end;
  Parked<Real, 1> opens;
  Parked<Real, 2> closes;
  Parked<Int, 3> expires;
  Int catcher;  // the slot that caught it, or -1

  GR_FN Mask moves_in(int s) const {
    if (TIMED) return live & (begin <= s) & (end > s);
    return LANES == 1 ? !no_lanes() : live;  // a lone lane leaves the loop when it stops
  }
  GR_FN Real share_from(int s) const {
    return TIMED ? select(begin == s, Real(opens), Real(0)) : 0;
  }
  GR_FN Real share_to(int s) const {
    return TIMED ? select(end == s + 1, Real(closes), Real(1)) : 1;
  }
};

// A time in steps of this launch. Rounding must not depend on where the launch begins, so the
// whole number origin_step comes off last.
GR_FN double in_steps(const Advance& a, double time) {
  return (time - a.origin_time) * a.per_dt - a.origin_step;
}

// A scheme with a fixed step moves, at the middle of each step, whatever exists then.
GR_FN void read_clocks(const Advance& a, Walker& w, int width) {
  Int expires = 0;
  Real opens = 0, closes = 1;
  for (int l = 0; l < width; ++l) {
    double born = fmax(in_steps(a, a.pool.start[w.at + l]), static_cast<double>(a.first));
    double rings = fmax(in_steps(a, a.pool.stop[w.at + l]), born);
    double begin = Scheme::LOCAL_TIME ? floor(born) : ceil(born - 0.5);
    set_lane(w.begin, l, begin);
    set_lane(opens, l, born - begin);
    if (rings < a.last) {
      double end = Scheme::LOCAL_TIME ? floor(rings) + 1 : ceil(rings - 0.5);
      set_lane(w.end, l, end);
      set_lane(closes, l, rings - (end - 1));
      set_lane(expires, l, 1);
    }
  }
  // Passing through memory keeps a GPU compiler from redoing the float64 rounding in the loop.
  Parked<Int, 4> passing;
  passing = w.begin;
  w.begin = passing;
  passing = w.end;
  w.end = passing;
  w.expires = expires;
  w.opens = opens;
  w.closes = closes;
}

GR_FN Walker load_walker(const Advance& a, i64 at, int width, Mask live) {
  const Pool& pool = a.pool;
  Walker w = {};
  w.at = static_cast<i32>(at);
  w.loaded = w.live = live;
  load_halves(pool.stream + at, width, w.stream.low, w.stream.high);
  GR_UNROLL
  for (int k = 0; k < DIM; ++k) {
    w.p.x[k] = load(pool.x + k * pool.count + at, width);
    if (Scheme::VELOCITY) w.velocity[k] = load(pool.velocity + k * pool.count + at, width);
  }
  GR_UNROLL
  for (int f = 0; f < FRONTS; ++f) {
    if (can_catch(f)) w.budget[f] = load(pool.budget + f * pool.count + at, width);
  }
  if (CURVED) w.clearance = nearest_wall(a.solids, w.p, live).distance;
  w.begin = a.first;
  w.end = a.last;
  w.catcher = -1;
  if (TIMED) read_clocks(a, w, width);
  if (KEEP_LOCAL_TIME) {
    GR_UNROLL
    for (int r = 0; r < 2 * DIM + CURVED; ++r) {
      w.local_time.set(r % 2, r / 2, load(pool.local_time + r * pool.count + at, width));
    }
  }
  return w;
}

// Writes where the lanes are and how they move, which is all that a stopped particle needs.
GR_FN void store_motion(const Pool& pool, const Walker& w, const Point& p, Mask lanes) {
  GR_UNROLL
  for (int k = 0; k < DIM; ++k) {
    store_where(lanes, pool.x + k * pool.count + w.at, p.x[k]);
    if (Scheme::VELOCITY) store_where(lanes, pool.velocity + k * pool.count + w.at, w.velocity[k]);
  }
}

GR_FN void store_walker(const Advance& a, const Walker& w) {
  const Pool& pool = a.pool;
  Mask caught = w.catcher >= 0, live = TIMED ? w.live : w.loaded & !caught;
  store_where(caught, pool.state + w.at, w.catcher + 1);
  for (int l = 0; l < LANES && TIMED && any(caught); ++l) {
    if (!lane(caught, l)) continue;
    double opened = a.origin_time + (a.origin_step + (lane(w.end, l) - 1)) * a.dt;
    // The floor keeps the time within its step when it is turned back into steps.
    double stop = opened + fmax(lane(Real(w.closes), l) * a.dt, opened * 0x1p-50);
    pool.stop[w.at + l] = fmax(stop, pool.start[w.at + l]);
  }
  store_motion(pool, w, w.p, live);
  GR_UNROLL
  for (int f = 0; f < FRONTS; ++f) {
    if (can_catch(f)) store_where(live, pool.budget + f * pool.count + w.at, w.budget[f]);
  }
  if (KEEP_LOCAL_TIME) {
    GR_UNROLL
    for (int r = 0; r < 2 * DIM + CURVED; ++r) {
      store_where(live, pool.local_time + r * pool.count + w.at, w.local_time.get(r % 2, r / 2));
    }
  }
}

}  // namespace gr
