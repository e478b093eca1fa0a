// One row of a table of shapes. gpurobin/geometry/table.py writes the rows.
#pragma once
#include "arguments.cuh"

namespace gr {

constexpr int SOLID_NUMBERS = 8;
constexpr int SOLID_CODES = 8;

enum Code {
  KIND,
  OPEN_SIDE,  // 1 if particles stay outside the shape, -1 if inside
  SLOT,
  LINK,  // for a wall, the slots from one face to the next; for a patch, the slot that it lies on
  FIELD_OFFSET,
  FIELD_SHAPE,
};

struct Point {
  Real x[DIM];
};

// The signed distance to a surface, and the unit vector along which it grows.
struct Probe {
  Real distance;
  Point normal;
  Int face;
};

// Index is an Int when lanes look at different rows, and a plain integer when they share one.
template <class Index>
struct Solid {
  const Solids& table;
  Index row;

  GR_FN Real number(int k) const { return fetch(table.numbers + k, row * SOLID_NUMBERS); }
  GR_FN Int code(int k) const { return fetch(table.codes + k, row * SOLID_CODES); }
};

GR_FN Real dot(const Point& a, const Point& b) {
  Real total = a.x[0] * b.x[0];
  for (int k = 1; k < DIM; ++k) total = mad(a.x[k], b.x[k], total);
  return total;
}

GR_FN Point along(const Point& from, const Point& direction, Real distance) {
  Point to;
  for (int k = 0; k < DIM; ++k) to.x[k] = mad(direction.x[k], distance, from.x[k]);
  return to;
}

GR_FN Point between(const Point& from, const Point& to) { return along(to, from, -1); }

GR_FN Point select(Mask m, const Point& a, const Point& b) {
  Point chosen;
  for (int k = 0; k < DIM; ++k) chosen.x[k] = select(m, a.x[k], b.x[k]);
  return chosen;
}

GR_FN Probe select(Mask m, const Probe& a, const Probe& b) {
  return {select(m, a.distance, b.distance), select(m, a.normal, b.normal),
          select(m, a.face, b.face)};
}

// Scales v to unit length and returns the length that it had. A zero vector stays zero.
GR_FN Real normalise(Point& v) {
  Real length = root(dot(v, v)), scale = 1 / larger(length, 1e-18_r);
  for (int k = 0; k < DIM; ++k) v.x[k] = v.x[k] * scale;
  return length;
}

// The first DIM numbers of every row are a point, and this is p relative to it.
template <class S>
GR_FN Point relative(const S& solid, const Point& p) {
  Point v;
  for (int k = 0; k < DIM; ++k) v.x[k] = p.x[k] - solid.number(k);
  return v;
}

}  // namespace gr
