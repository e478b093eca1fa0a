// The rare end of a step: which wall caught the particle, when, and where.
#pragma once
#include "walls.cuh"

namespace gr {

// What one step did, kept until it is known whether anything caught the particle.
struct Step {
  Point start;
  Point foot;  // on the curved wall
  Real variance;
  Touch touch[FRONTS];
  Real rate[FRONTS];
  Real budget[FRONTS];  // before the step
};

// The point of a front at which a step is judged: the one nearest to the step's end.
GR_FN Point foot_of(const Advance& a, const Walker& w, const Step& step, int front) {
  if (front == DIM) return confine(a, step.foot);
  Point foot = w.p;
  foot.x[front] = wall_position(a, front, step.touch[front]);
  return foot;
}

// The share of a step that had passed when the local time reached `depth`. It is w / (1 + w) for an
// inverse Gaussian w with mean near / far and shape near^2 / variance, drawn as by Michael,
// Schucany and Haas (1976) in a form that stays finite when either distance is 0.
GR_FN Real capture_share(const Touch& touch, Real depth, Real variance, const Block<Word>& b) {
  Real near = touch.from + depth, far = magnitude(touch.to + depth), normal, unused;
  normal_pair(b.word[0], b.word[1], normal, unused);
  Real product = near * far, g = 0.5_r * variance * normal * normal;
  Real q = larger(product + g + root(g * mad(product, 2, g)), 1e-30_r);
  Mask smaller_root = uniform(b.word[2]) * (q + product) <= q;
  return select(smaller_root, near * near, q) / (q + select(smaller_root, near * near, far * far));
}

// Where an axis that did not catch the particle had got to after `time` (in steps). Axes are
// independent, so this is a fresh step of that length, drawn until it survives.
GR_FN Real surviving_position(const Advance& a, const Walker& w, int axis, Real start, Real time,
                              Mask pending) {
  Share share = {time, root(time)};
  Real x = start, unused = 0;
  pending = pending & (time > 1e-20_r);
  GR_ROLLED
  for (u32 attempt = 0; attempt < 4096 && any(pending); ++attempt) {
    Block<Word> b = draw(w.stream, attempt, GR_FOR_REST, axis, a.key);
    Real normal, spare, trial = start;
    normal_pair(b.word[0], b.word[1], normal, spare);
    Real shift = Brownian::displacement(a.motion, normal, axis, share);
    Mask caught = no_lanes();
    if (axis_kind(axis) == GR_WALLED) {
      Real variance = time * (a.motion.spread * a.motion.spread);
      Touch touch = cross_axis(a, axis, trial, unused, shift, stray_of(b.word[2], variance));
      caught = box_wall_rate(a, axis, touch) * touch.gain > fine_exponential(b.word[3]);
    } else {
      trial = trial + shift;
      fold(a, axis, trial, unused);
    }
    x = select(pending, trial, x);
    pending = pending & caught;
  }
  return x;
}

// The point of a curved wall, moved just into the open so that a particle can restart from it.
GR_FN Point settle(const Advance& a, Point p, const Point& fallback, Mask curved, Mask wanted) {
  Probe wall = nearest_wall(a.solids, p, wanted);
  Mask moving = curved;
  GR_ROLLED
  for (int tries = 0; tries < 4 && any(moving); ++tries) {
    Real gap = 2 * a.margin - wall.distance;
    p = select(moving, confine(a, along(p, wall.normal, select(gap > 0, 1.25_r * gap, gap))), p);
    wall = nearest_wall(a.solids, p, wanted);
    moving = moving & (wall.distance < a.margin);
  }
  return select(wall.distance >= a.margin, p, fallback);
}

GR_FN void record_capture(const Advance& a, Walker& w, const Step& step, int s, Mask caught,
                          Int front, Real share) {
  Real opens = w.share_from(s), time = (w.share_to(s) - opens) * share;
  Point p = w.p;
  Int wall = 0;
  GR_UNROLL
  for (int f = 0; f < FRONTS; ++f) {
    p = select(front == f, foot_of(a, w, step, f), p);
    wall = select(front == f, step.touch[f].slot, wall);
  }
  if (PATCHED) {
    patch_at(a.patches, a.swell, p, wall, caught);
    p = confine(a, p);
  }
  GR_UNROLL
  for (int k = 0; k < DIM; ++k) {
    // With patches or curved walls the step was judged at its foot, so the place has to be that.
    if (Scheme::LOCAL_TIME && !CURVED && !PATCHED && DIM > 1) {
      p.x[k] = surviving_position(a, w, k, step.start.x[k], time, caught & !(front == k));
    }
    p.x[k] = select(front == k, wall_position(a, k, step.touch[k]), p.x[k]);
  }
  if (CURVED) p = settle(a, p, w.p, caught & (front == DIM), caught);
  store_motion(a.pool, w, p, caught);
  Real when = Scheme::LOCAL_TIME ? smaller(opens + time, 1) : 0.5_r;
  w.closes = select(caught, when, Real(w.closes));
}

// Stops the lanes whose budget ran out in step s. Of several fronts the earliest wins; for schemes
// with a fixed step they are simultaneous, and one is chosen at random.
GR_FN void capture(const Advance& a, Walker& w, const Step& step, const Int (&slot)[FRONTS], int s,
                   Mask caught) {
  Mask spent[FRONTS], seen = no_lanes(), several = no_lanes();
  Int front = 0, winner = 0;
  GR_UNROLL
  for (int f = 0; f < FRONTS; ++f) {
    spent[f] = can_catch(f) ? caught & (w.budget[f] < 0) : no_lanes();
    several = several | (seen & spent[f]);
    seen = seen | spent[f];
    front = select(spent[f], Int(f), front);
  }
  Real earliest = 2;
  if ((TIMED && Scheme::LOCAL_TIME) || (FRONTS > 1 && any(several))) {
    GR_UNROLL
    for (int f = 0; f < FRONTS; ++f) {
      if (!can_catch(f) || !any(spent[f])) continue;
      Block<Word> b = draw(w.stream, 0, GR_FOR_CAPTURE, f, a.key);
      Real share = uniform(b.word[3]);
      if (Scheme::LOCAL_TIME) {
        // The uniform breaks the tie of a start in an absorbing corner.
        Real depth = step.budget[f] / larger(step.rate[f], 1e-20_r);
        share = mad(share, 1e-25_r, capture_share(step.touch[f], depth, step.variance, b));
      }
      Mask earlier = spent[f] & (share < earliest);
      earliest = select(earlier, share, earliest);
      front = select(earlier, Int(f), front);
    }
  }
  GR_UNROLL
  for (int f = 0; f < FRONTS; ++f) winner = select(front == f, slot[f], winner);
  w.catcher = select(caught, winner, w.catcher);
  if (TIMED) record_capture(a, w, step, s, caught, front, earliest);
  w.end = select(caught, Int(s + 1), w.end);
  w.live = w.live & !caught;
}

}  // namespace gr
