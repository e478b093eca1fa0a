// The stepping loop: load a particle, take many steps in registers, store it once.
//
// Steps come in groups of four, because a Philox block holds four words. A group is first tried as
// free flight, and only axes on which some lane came near a wall are done again with care. Both
// paths do the same arithmetic for a lane that touches nothing.
#pragma once
#include "capture.cuh"

namespace gr {

using Noise = Scheme::Noise;
using Bridges = Fours<Word, FRONTS, GR_FOR_BRIDGE>;

// Takes a whole group of steps if no lane comes near a wall. Otherwise changes nothing, and says
// on which axes one did.
GR_FN bool cruise(const Advance& a, Walker& w, const Noise& noise, bool (&near)[DIM]) {
  Point p = w.p;
  Real velocity[DIM];
  bool clear = true;
  GR_UNROLL
  for (int k = 0; k < DIM; ++k) {
    Real farthest = magnitude(p.x[k]);
    velocity[k] = w.velocity[k];
    GR_UNROLL
    for (int j = 0; j < 4; ++j) {
      p.x[k] = p.x[k] + Scheme::shift(a.motion, velocity[k], noise, k, j, {1, 1});
      velocity[k] = Scheme::kick(a.motion, velocity[k], noise, k, j);
      farthest = larger(farthest, magnitude(p.x[k]));
    }
    near[k] = any(w.live & (farthest > a.safe[k]));
    clear = clear && !near[k];
  }
  if (clear) {
    w.p = p;
    for (int k = 0; k < DIM; ++k) w.velocity[k] = velocity[k];
  }
  return clear;
}

// Charges each front's budget for what it gained, and stops the lanes that cannot pay. This and
// the functions around it return whether the last lane has stopped.
GR_FN bool spend(const Advance& a, Walker& w, Step& step, const bool (&near)[DIM], int s,
                 Mask moving) {
  Mask caught = no_lanes();
  Int slot[FRONTS];
  GR_UNROLL
  for (int f = 0; f < FRONTS; ++f) {
    const Touch& touch = step.touch[f];
    slot[f] = touch.slot;
    if (!can_catch(f) || (f < DIM && !near[f])) continue;
    Real gain = TIMED ? select(moving, touch.gain, Real(0)) : touch.gain;
    Mask touched = moving & (gain > 0);
    if (f < DIM) step.rate[f] = box_wall_rate(a, f, touch);
    if ((PATCHED || f == DIM) && any(touched)) {
      if (PATCHED) {
        Point foot = foot_of(a, w, step, f);
        slot[f] = patch_at(a.patches, a.swell, foot, touch.slot, touched);
      }
      step.rate[f] = fetch(a.slot_rate, select(touched, slot[f], Int(0)));
    }
    step.budget[f] = w.budget[f];
    w.budget[f] = mad(-step.rate[f], gain, w.budget[f]);
    caught = caught | (w.budget[f] < 0);
    if (KEEP_LOCAL_TIME) {
      Real lower = f == DIM ? gain : select(touch.slot == 2 * f, gain, Real(0));
      w.local_time.set(0, f, w.local_time.get(0, f) + lower);
      if (f < DIM) w.local_time.set(1, f, w.local_time.get(1, f) + (gain - lower));
    }
  }
  caught = caught & moving;
  if (!ON_GPU && FRONTS == 1 && !TIMED) {
    // This capture is two selects, which cost less than a branch that cannot be predicted.
    capture(a, w, step, slot, s, caught);
    return false;
  }
  if (!any(caught)) return false;
  if (TIMED) {
    forget(w.stream.low);
    forget(w.stream.high);
  }
  capture(a, w, step, slot, s, caught);
  return LANES == 1 || !any(w.live);
}

GR_FN bool careful_step(const Advance& a, Walker& w, const Noise& noise, const Bridges& bridge,
                        const bool (&near)[DIM], int s, int j) {
  Mask moving = w.moves_in(s);
  Share share = {1, 1};
  if (TIMED && Scheme::LOCAL_TIME) {
    share.time = larger(w.share_to(s) - w.share_from(s), 0);
    share.length = root(share.time);
  }
  Step step = {w.p};
  step.variance = share.time * (a.motion.spread * a.motion.spread);
  Point shifts;
  GR_UNROLL
  for (int k = 0; k < DIM; ++k) {
    shifts.x[k] = Scheme::shift(a.motion, w.velocity[k], noise, k, j, share);
  }
  if (CURVED) {
    Real stray = stray_of(bridge.get(FRONTS - 1, j), step.variance);
    step.touch[FRONTS - 1] = cross_curved(a, w, shifts, stray, moving, step.foot);
  }
  GR_UNROLL
  for (int k = 0; k < DIM; ++k) {
    Real x = w.p.x[k], velocity = w.velocity[k], shift = shifts.x[k];
    if (axis_kind(k) == GR_WALLED && near[k]) {
      Real stray = Scheme::BRIDGE ? stray_of(bridge.get(k, j), step.variance) : 0;
      step.touch[k] = cross_axis(a, k, x, velocity, shift, stray);
    } else {
      x = x + shift;
      if (axis_kind(k) != GR_OPEN && near[k]) fold(a, k, x, velocity);
    }
    velocity = Scheme::kick(a.motion, velocity, noise, k, j);
    w.p.x[k] = TIMED ? select(moving, x, w.p.x[k]) : x;
    w.velocity[k] = TIMED ? select(moving, velocity, w.velocity[k]) : velocity;
  }
  if (CURVED) keep_in_open(a, w, step.start, moving);
  return spend(a, w, step, near, s, moving);
}

// Stops the lanes whose reaction clock rang before step s.
GR_FN bool expire(const Advance& a, Walker& w, int s) {
  Mask rang = w.live & (w.end <= s);
  if (any(rang)) rang = rang & (Int(w.expires) > 0);
  if (!any(rang)) return false;
  store_motion(a.pool, w, w.p, rang);
  store_where(rang, a.pool.state + w.at, Int(GR_EXPIRED));
  w.live = w.live & !rang;
  return !any(w.live);
}

// Steps s to s + 3, as far as they belong to the launch. With UNROLLED they all do.
template <bool UNROLLED>
GR_FN bool take_group(const Advance& a, Walker& w, int s) {
  u32 group = a.group + (s >> 2);
  if (DIM > 1) {
    forget(w.stream.low);
    forget(w.stream.high);
  }
  Noise noise;
  noise.fill(w.stream, group, a.key);

  bool near[DIM];
  for (int k = 0; k < DIM; ++k) near[k] = true;
  bool whole = UNROLLED || (s >= a.first && s + 4 <= a.last);
  if (TIMED) whole = !any(w.live & ((w.begin >= s) | (w.end <= s + 4)));
  // A warp would cruise only if all 32 lanes could, so the GPU keeps to the one path.
  if (!CURVED && !ON_GPU && whole && cruise(a, w, noise, near)) return false;

  Bridges bridge;
  GR_UNROLL
  for (int f = 0; f < FRONTS; ++f) {
    if (Scheme::BRIDGE && can_catch(f) && (f == DIM || near[f])) {
      Block<Word> b = draw(w.stream, group, GR_FOR_BRIDGE, f, a.key);
      GR_UNROLL
      for (int j = 0; j < 4; ++j) bridge.set(f, j, b.word[j]);
    }
  }
  if constexpr (UNROLLED) {
    GR_UNROLL
    for (int j = 0; j < 4; ++j) {
      if (careful_step(a, w, noise, bridge, near, s + j, j)) return true;
    }
    return LANES > 1 && !any(w.live);
  } else {
    int last = a.last - s < 4 ? a.last - s : 4;
    GR_ROLLED
    for (int j = s < a.first ? a.first - s : 0; j < last; ++j) {
      if (careful_step(a, w, noise, bridge, near, s + j, j)) return true;
    }
    return TIMED && expire(a, w, s + 4);
  }
}

GR_FN void take_steps(const Advance& a, Walker& w) {
  GR_ROLLED
  for (int s = TIMED ? least(select(w.live, w.begin, Int(a.last))) & ~3 : 0; s < a.last; s += 4) {
    // Unrolled steps overlap, and need no index at run time, but they multiply the rare paths.
    if constexpr (FRONTS == 1 && !TIMED && !GR_DOUBLE) {
      if (s >= a.first) {
        GR_ROLLED
        for (; s + 4 <= a.last; s += 4) {
          if (take_group<true>(a, w, s)) return;
        }
        if (s == a.last) return;
      }
    }
    if (take_group<false>(a, w, s)) return;
  }
  if (TIMED) expire(a, w, a.last);
}

// Returns the number of particle-steps taken.
GR_FN i64 advance(const Advance& a, i64 at, int width) {
  Mask free = first_lanes(width) & (load(a.pool.state + at, width) == GR_FREE);
  if (!any(free)) return 0;
  Walker w = load_walker(a, at, width, free);
  take_steps(a, w);
  store_walker(a, w);
  return sum(select(free, w.end - w.begin, Int(0)));
}

}  // namespace gr
