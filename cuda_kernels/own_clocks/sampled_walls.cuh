// Keeping steps out of meshes and images, which are known only as distances on a grid.
#pragma once
#include "own_clocks/step.cuh"

namespace gr {

GR_FN Point confined(const OwnClocks& a, const Point& p) {
  return wrapped(a.half, mirrored_in(a.half, p));
}

// Whether the straight move between two open points passes through a solid. Crossing a wall of
// thickness t takes a move longer than both clearances and t, so most moves need no search. The
// search strides at most t / 2 into a solid, and so finds a point at least t / 4 deep.
GR_FN Mask tunnels(const OwnClocks& a, const Point& from, Real from_clearance, const Point& to,
                   Real to_clearance, Mask wanted) {
  Point direction = wrapped(a.half, between(from, to));
  Real least_length = from_clearance + to_clearance + a.thinnest / 2;
  Mask searching = wanted & (dot(direction, direction) > least_length * least_length);
  Mask blocked = no_lanes();
  if (!any(searching)) return blocked;
  Real limit = normalise(direction) - to_clearance, gone = from_clearance + a.thinnest / 2;
  GR_ROLLED
  do {
    Point sample = confined(a, along(from, direction, gone));
    Real clearance = nearest_wall(a.solids, sample, searching).distance;
    blocked = blocked | (searching & (clearance < -a.thinnest / 4));
    gone = gone + max(clearance, 0) + a.thinnest / 2;
    searching = searching & !blocked & (gone < limit);
  } while (any(searching));
  return blocked;
}

// An end point that a corner has left inside a solid is mirrored out. If that fails, or if the step
// would tunnel, it is not taken.
GR_FN Point out_of_sampled_solids(const OwnClocks& a, const Point& start, const Step& step,
                                  Point end) {
  Probe wall = {0, end, 0};
  Mask stuck = step.moving;
  GR_ROLLED
  for (int tries = 0; tries < 3; ++tries) {
    wall = select(stuck, nearest_wall(a.solids, end, stuck), wall);
    stuck = stuck & (wall.distance < a.margin / 2);
    if (tries == 2 || !any(stuck)) break;
    Point mirrored = along(end, wall.normal, mad(wall.distance, -2, 3 * a.margin));
    end = select(stuck, confined(a, mirrored), end);
  }
  Mask moved = step.moving & !stuck;
  moved = moved & !tunnels(a, start, max(step.clearance, 0), end, wall.distance, moved);
  return select(moved, end, start);
}

}  // namespace gr
