// A mesh or an image: signed distances on a grid, interpolated linearly along each axis.
// Numbers: the first node (3), nodes per length (3).
#pragma once
#include "shapes/solid.cuh"

namespace gr {

// Lanes outside `wanted` hold other kinds of shape, and read node 0.
template <class S>
GR_CALLED Probe probe_field(S solid, Point p, Mask wanted) {
  Point v = relative(solid, p), beyond, gradient;
  Real weight[DIM], corner[1 << DIM];
  Int stride[DIM], node = solid.code(FIELD_OFFSET), nodes = 1;
  GR_UNROLL
  for (int k = DIM - 1; k >= 0; --k) {
    Int count = solid.code(FIELD_SHAPE + k);
    Real density = solid.number(3 + k), last = to_real(count - 1);
    Real free = v.x[k] * density, held = clamp(free, 0, last);
    Int cell = truncate(min(held, last - 1));
    beyond.x[k] = (free - held) / density;
    weight[k] = held - to_real(cell);
    stride[k] = nodes;
    node = node + cell * nodes;
    nodes = nodes * count;
  }
  GR_UNROLL
  for (int c = 0; c < 1 << DIM; ++c) {
    Int at = node;
    for (int k = 0; k < DIM; ++k) at = c >> k & 1 ? at + stride[k] : at;
    corner[c] = fetch(solid.table.field, select(wanted, at, Int(0)));
  }
  // Interpolate the last axis away, carrying along the slopes of the axes already done.
  Real slope[DIM][1 << (DIM - 1)];
  GR_UNROLL
  for (int k = DIM - 1; k >= 0; --k) {
    GR_UNROLL
    for (int c = 0; c < 1 << k; ++c) {
      slope[k][c] = corner[c + (1 << k)] - corner[c];
      corner[c] = mad(slope[k][c], weight[k], corner[c]);
      GR_UNROLL
      for (int done = k + 1; done < DIM; ++done) {
        slope[done][c] = mad(slope[done][c + (1 << k)] - slope[done][c], weight[k], slope[done][c]);
      }
    }
  }
  for (int k = 0; k < DIM; ++k) gradient.x[k] = slope[k][0] * solid.number(3 + k);
  normalise(gradient);
  Probe result = {corner[0], gradient, 0};
  // Off the grid, measure from the surface point nearest to where the grid ends.
  Mask off_grid = wanted & (dot(beyond, beyond) > 0) & (corner[0] > 0);
  if (any(off_grid)) {
    Point outward = along(beyond, gradient, corner[0]);
    Real distance = normalise(outward);
    result = select(off_grid, Probe{distance, outward, 0}, result);
  }
  return result;
}

}  // namespace gr
