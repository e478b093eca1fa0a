// The velocity of the fluid: a parabola between plates or in a tube, or a field on a grid.
#pragma once
#include "arguments.cuh"
#include "point.cuh"

namespace gr {

constexpr bool FLOWS = GR_FLOW != GR_STILL;

GR_FN Point constant(const real (&components)[3]) {
  Point v;
  for (int k = 0; k < DIM; ++k) v.x[k] = components[k];
  return v;
}

struct FlowSample {
  Point velocity;
  Real longest;  // the duration of a step that the shear allows
};

// The channel lies about the origin.
GR_FN FlowSample in_channel(const Flow& flow, const Point& x) {
  Point axis = constant(flow.axis), out = scaled(across(x, axis), flow.per_radius);
  Real height = dot(x, axis) * flow.per_radius;
  Real squared = GR_FLOW == GR_PLATES ? height * height : dot(out, out);
  Real radius = GR_FLOW == GR_PLATES ? abs(height) : sqrt(squared);
  return {scaled(constant(flow.direction), max(1 - squared, 0) * flow.speed),
          flow.shortest / max(radius, flow.least_radius)};
}

// Multilinear in the nodes of the cell from `first` on, along this axis and the later ones.
template <int AXIS = 0>
GR_FN Real interpolate(const real* values, Int first, const i32 (&stride)[DIM],
                       const Point& share) {
  if constexpr (AXIS == DIM) {
    return fetch(values, first);
  } else {
    Real low = interpolate<AXIS + 1>(values, first, stride, share);
    Real high = interpolate<AXIS + 1>(values + stride[AXIS], first, stride, share);
    return mad(high - low, share.x[AXIS], low);
  }
}

GR_FN FlowSample on_grid(const Flow& flow, const Point& x) {
  i32 stride[DIM], nodes = 1;
  Int first = 0;
  Point share, velocity;
  GR_UNROLL
  for (int k = DIM - 1; k >= 0; --k) {
    Real place = (x.x[k] - flow.origin[k]) * flow.per_length[k];
    Int cell = truncate(clamp(place, 0, real(flow.nodes[k] - 2)));
    share.x[k] = place - to_real(cell);
    first = first + cell * nodes;
    stride[k] = nodes;
    nodes *= flow.nodes[k];
  }
  GR_UNROLL
  for (int k = 0; k < DIM; ++k) {
    velocity.x[k] = interpolate(flow.velocity + i64(k) * nodes, first, stride, share) * flow.speed;
  }
  return {velocity, fetch(flow.durations, first) * flow.shortest};
}

GR_FN FlowSample flow_at(const Flow& flow, const Point& x) {
  if constexpr (GR_FLOW == GR_GRID) return on_grid(flow, x);
  if constexpr (FLOWS) return in_channel(flow, x);
  return {{}, FAR};
}

}  // namespace gr
