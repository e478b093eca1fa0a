// One row of a table of shapes. gpurobin/geometry/table.py writes the rows.
#pragma once
#include "arguments.cuh"
#include "point.cuh"

namespace gr {

constexpr int SOLID_NUMBERS = 11;
constexpr int SOLID_CODES = 11;
constexpr bool MEMBRANES = GR_MEMBRANES;
// Membranes are met at this share of the margin, so a solid whose face lies in one is met first.
constexpr real AT_MEMBRANES = 0.5;

// The numbers that follow the eight of the shape itself.
enum Number {
  LEAST_SIGMA = 8,   // of a step at this wall, or at the edge of this patch
  LEAST_EDGE_SIGMA,  // of a step at an edge of this wall, or within this patch on facets
  THROAT_LENGTH,     // where another wall leaves a gap, sigma^2 is at most the gap times this
};

enum Code {
  KIND,
  OPEN_SIDE,  // 1 if particles stay outside the shape, -1 if inside
  BOUNDARY,
  LINK,  // for a wall, 1 if each face is a boundary; for a patch, the boundary that it lies on
  COPIES = LINK,         // for a region, how many of the next rows are its periodic copies
  REACTIVE,              // whether any part of this wall can adsorb
  ON_FACETS = REACTIVE,  // for a patch, whether it lies on a mesh or an image
  ENCLOSURE,             // that within a membrane, which is open on both sides; or 0
  FACETS_OFFSET,         // in rows of FAN numbers
  VOXELS_OFFSET,         // or that of a mesh in the memo
  LAYOUT,                // an image's shape; a mesh's first leaf, count of nodes, and bits of memo
};

// The signed distance to a surface, and the unit vector along which it grows.
struct Probe {
  Real distance;
  Point normal;
  Int face;
};

// The distances along a ray between which it is inside a convex shape. If it misses the shape,
// `enter` is not below `exit`.
struct Chord {
  Real enter, exit;
};

// Index is an Int when lanes look at different rows, and a plain integer when they share one.
template <class Index>
struct Solid {
  const Solids& table;
  Index row;

  GR_FN Real number(int k) const { return fetch(table.numbers + k, row * SOLID_NUMBERS); }
  GR_FN Int code(int k) const { return fetch(table.codes + k, row * SOLID_CODES); }
  GR_FN Mask is_membrane() const { return MEMBRANES ? Mask(code(ENCLOSURE) > 0) : no_lanes(); }
  GR_FN Real margin(real usual) const {
    return select(is_membrane(), Real(AT_MEMBRANES * usual), Real(usual));
  }
};

GR_FN Probe select(Mask m, const Probe& a, const Probe& b) {
  return {select(m, a.distance, b.distance), select(m, a.normal, b.normal),
          select(m, a.face, b.face)};
}

GR_FN Chord select(Mask m, const Chord& a, const Chord& b) {
  return {select(m, a.enter, b.enter), select(m, a.exit, b.exit)};
}

GR_FN Chord overlap(const Chord& a, const Chord& b) {
  return {max(a.enter, b.enter), min(a.exit, b.exit)};
}

// Through the slab |x| <= half, for a ray that starts at x and moves at `speed` along it.
GR_FN Chord through_slab(Real x, Real speed, Real half) {
  Real inverse = safe_inverse(speed), side = copysign(half, speed);
  return {(-side - x) * inverse, (side - x) * inverse};
}

// Through the ball |v| <= radius, for a ray v + t direction. Going by the ray's nearest point to
// the centre keeps the digits that the usual discriminant loses for a small ball far away.
GR_FN Chord through_ball(const Point& v, const Point& direction, Real per_speed_squared,
                         Real radius) {
  Real middle = -dot(v, direction) * per_speed_squared;
  Point nearest = along(v, direction, middle);
  Real half = sqrt(max(mad(radius, radius, -dot(nearest, nearest)), 0) * per_speed_squared);
  return {middle - half, middle + half};
}

// The first DIM numbers of every row are a point, and this is p relative to it.
template <class S>
GR_FN Point relative(const S& solid, const Point& p) {
  Point v;
  for (int k = 0; k < DIM; ++k) v.x[k] = p.x[k] - solid.number(k);
  return v;
}

}  // namespace gr
