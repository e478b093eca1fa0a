// Keeping one step inside: the walls of the box, and curved walls.
#pragma once
#include "walker.cuh"

namespace gr {

// Brings x back into a periodic or mirrored axis from any distance.
GR_FN void fold(const Advance& a, int axis, Real& x, Real& velocity) {
  real half = a.half[axis];
  Mask outside = magnitude(x) > half;
  Real widths = nearest(x * (0.5_r / half));
  Real inside = clamp(mad(widths, -2 * half, x), -half, half);
  if (axis_kind(axis) == GR_MIRRORED) {
    Mask odd = outside & (magnitude(mad(nearest(widths * 0.5_r), -2, widths)) > 0.5_r);
    inside = select(odd, -inside, inside);
    velocity = select(odd, -velocity, velocity);
  }
  x = select(outside, inside, x);
}

// Moves x by `shift` along a walled axis. The step is short enough to feel only the wall nearer to
// its middle. Distances are taken from the wall before the shift is added, so that a short step is
// not judged by its rounded end point.
GR_FN Touch cross_axis(const Advance& a, int axis, Real& x, Real& velocity, Real shift,
                       Real stray) {
  real half = a.half[axis];
  Real end = x + shift, side = with_sign(1, x + end);
  Touch touch;
  touch.from = mad(-side, x, half);
  touch.to = mad(-side, shift, touch.from);
  touch.slot = select(side > 0, Int(2 * axis + 1), Int(2 * axis));
  x = clamp(mad(-side, Scheme::meet(touch, -side, shift, stray), end), -half, half);
  if (Scheme::VELOCITY) velocity = select(touch.to < 0, -velocity, velocity);
  return touch;
}

GR_FN Real wall_position(const Advance& a, int axis, const Touch& touch) {
  return select(touch.slot == 2 * axis, Real(-a.half[axis]), Real(a.half[axis]));
}

GR_FN Real box_wall_rate(const Advance& a, int axis, const Touch& touch) {
  return select(touch.slot == 2 * axis, Real(a.rate[2 * axis]), Real(a.rate[2 * axis + 1]));
}

// A point, or a difference of points, brought back along the periodic axes.
GR_FN Point wrapped(const Advance& a, Point p) {
  GR_UNROLL
  for (int k = 0; k < DIM; ++k) {
    Real unused = 0;
    if (axis_kind(k) == GR_PERIODIC) fold(a, k, p.x[k], unused);
  }
  return p;
}

// A point that a curved wall has pushed, returned to the box.
GR_FN Point confine(const Advance& a, Point p) {
  GR_UNROLL
  for (int k = 0; k < DIM; ++k) {
    if (axis_kind(k) == GR_PERIODIC || axis_kind(k) == GR_OPEN) continue;
    Real excess = larger(magnitude(p.x[k]) - a.half[k], 0);
    p.x[k] = clamp(p.x[k] - with_sign(excess + excess, p.x[k]), -a.half[k], a.half[k]);
  }
  return wrapped(a, p);
}

// Whether the straight move between two open points passes through a solid. Crossing a wall of
// thickness t takes a move longer than both clearances and t, so most moves need no search. The
// search strides at most t / 2 into a solid, and so finds a point at least t / 4 deep.
GR_FN Mask tunnels(const Advance& a, const Point& from, Real from_clearance, const Point& to,
                   Real to_clearance, Mask wanted) {
  Point direction = wrapped(a, between(from, to));
  Real least_length = from_clearance + to_clearance + a.thinnest / 2;
  Mask searching = wanted & (dot(direction, direction) > least_length * least_length);
  Mask blocked = no_lanes();
  if (!any(searching)) return blocked;
  Real limit = normalise(direction) - to_clearance, gone = from_clearance + a.thinnest / 2;
  GR_ROLLED
  do {
    Point sample = confine(a, along(from, direction, gone));
    Real clearance = nearest_wall(a.solids, sample, searching).distance;
    blocked = blocked | (searching & (clearance < -a.thinnest / 4));
    gone = gone + larger(clearance, 0) + a.thinnest / 2;
    searching = searching & !blocked & (gone < limit);
  } while (any(searching));
  return blocked;
}

// Treats the curved wall nearest to the free end point as flat, using the true distances of both
// ends, and adds its push to `shift`. `foot` is the point of the wall that was touched. This comes
// before the walls of the box, so that a solid which covers one of those shields it.
GR_FN Touch cross_curved(const Advance& a, const Walker& w, Point& shift, Real stray, Mask moving,
                         Point& foot) {
  Point end = wrapped(a, along(w.p, shift, 1));
  Probe wall = nearest_wall(a.solids, end, moving);
  Touch touch = {larger(w.clearance, 0), wall.distance, 0, wall.face};
  Scheme::meet(touch, 1, touch.to - touch.from, stray);
  touch.gain = select(moving & (wall.distance < a.solids.reach), touch.gain, Real(0));
  foot = along(end, wall.normal, -wall.distance);
  shift = along(shift, wall.normal, touch.gain);
  return touch;
}

// A particle that a corner has left inside a solid is mirrored out. If that fails, or if it would
// tunnel, it stays at `start`.
GR_FN void keep_in_open(const Advance& a, Walker& w, const Point& start, Mask moving) {
  Probe wall = {w.clearance, w.p, 0};
  Mask stuck = moving;
  GR_ROLLED
  for (int tries = 0; tries < 3; ++tries) {
    wall = select(stuck, nearest_wall(a.solids, w.p, stuck), wall);
    stuck = stuck & (wall.distance < a.margin);
    if (tries == 2 || !any(stuck)) break;
    Point mirrored = along(w.p, wall.normal, mad(wall.distance, -2, 3 * a.margin));
    w.p = select(stuck, confine(a, mirrored), w.p);
  }
  Mask moved = moving & !stuck;
  if (GR_OBSTACLES) {
    moved = moved & !tunnels(a, start, larger(w.clearance, 0), w.p, wall.distance, moved);
  }
  w.p = select(moved, w.p, start);
  w.clearance = select(moved, wall.distance, w.clearance);
}

}  // namespace gr
