// Questions about tables of shapes: how far is the nearest wall, and which patch covers a point?
#pragma once
#include "shapes/ball.cuh"
#include "shapes/box.cuh"
#include "shapes/cylinder.cuh"
#include "shapes/field.cuh"

namespace gr {

// The distance to one shape, positive outside. KINDS has a bit for each kind in the table.
template <int KINDS, class S>
GR_FN Probe probe(const S& solid, const Point& p) {
  constexpr bool ONE_KIND = (KINDS & (KINDS - 1)) == 0;
  Probe result = {0, p, 0};
  auto consider = [&](int kind, auto measure) {
    if (!(KINDS & kind)) return;
    Mask wanted = ONE_KIND ? !no_lanes() : solid.code(KIND) == kind;
    if (any(wanted)) result = select(wanted, measure(wanted), result);
  };
  consider(GR_BALL, [&](Mask) { return probe_ball(solid, p); });
  consider(GR_BOX, [&](Mask) { return probe_box(solid, p); });
  consider(GR_CYLINDER, [&](Mask) { return probe_cylinder(solid, p); });
  consider(GR_FIELD, [&](Mask wanted) { return probe_field(solid, p, wanted); });
  return result;
}

// Calls visit(solid, lanes) for every shape that can matter at p, in the order of the table.
template <bool LISTED, class Visit>
GR_FN void visit_near(const Solids& table, const Point& p, Mask wanted, Visit visit) {
  GR_ROLLED
  for (i32 row = 0; row < table.everywhere; ++row) visit(Solid<i32>{table, row}, wanted);
  if constexpr (LISTED) {
    Int cell = 0;
    for (int k = 0; k < DIM; ++k) {
      Real at = (p.x[k] - table.origin[k]) * table.cells_per_length[k];
      cell = cell * table.cells[k] + truncate(clamp(at, 0, real(table.cells[k] - 1)));
    }
    cell = select(wanted, cell, Int(0));
    Int next = fetch(table.cell_start, cell), end = fetch(table.cell_start + 1, cell);
    GR_ROLLED
    for (Mask more = wanted & (next < end); any(more); more = more & (next < end)) {
      visit(Solid<Int>{table, fetch(table.members, select(more, next, Int(0)))}, more);
      next = next + 1;
    }
  }
}

// The nearest curved wall: its distance is positive in open space, and its `face` is its slot.
GR_FN Probe nearest_wall(const Solids& solids, const Point& p, Mask wanted) {
  Probe best = {solids.reach, p, 0};
  visit_near<GR_SOLIDS_LISTED>(solids, p, wanted, [&](const auto& solid, Mask lanes) {
    Probe found = probe<GR_SOLID_KINDS>(solid, p);
    Real side = to_real(solid.code(OPEN_SIDE));
    found.distance = found.distance * side;
    for (int k = 0; k < DIM; ++k) found.normal.x[k] = found.normal.x[k] * side;
    Int slot = solid.code(SLOT);
    found.face = GR_SOLID_KINDS & GR_CYLINDER ? slot + found.face * solid.code(LINK) : slot;
    best = select(lanes & (found.distance < best.distance), found, best);
  });
  return best;
}

// The slot that acts at the point p of the wall `wall`: the first patch that covers p, or else the
// nearest whose swollen edge does, or else the wall. In the second case p is moved onto the patch.
GR_FN Int patch_at(const Solids& patches, const real* swell, Point& p, Int wall, Mask wanted) {
  Probe best = {1e30_r, p, wall};
  visit_near<GR_PATCHES_LISTED>(patches, p, wanted, [&](const auto& patch, Mask lanes) {
    Probe found = probe<GR_PATCH_KINDS>(patch, p);
    Mask acts = (patch.code(LINK) == wall) & (found.distance <= fetch(swell, patch.row));
    found.distance = larger(found.distance, 0);
    found.face = patch.code(SLOT);
    best = select(lanes & acts & (found.distance < best.distance), found, best);
  });
  p = along(p, best.normal, select(best.face == wall, Real(0), -2 * best.distance));
  return best.face;
}

GR_FN Mask in_region(const Solids& regions, i32 row, const Point& p) {
  return probe<GR_REGION_KINDS>(Solid<i32>{regions, row}, p).distance <= 0;
}

}  // namespace gr
