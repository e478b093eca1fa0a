// Closing the gaps that removed particles leave in a table, in place. This shuffles the rows, on
// whose order no result depends.
#pragma once
#include "geometry.cuh"
#include "box.cuh"

namespace gr {

// For the rows before a.live.
GR_FN i64 find_hole(const Compact& a, i64 row) {
  if (a.particles.state[row] == GR_GONE) {
    a.holes[atomic_add(a.counters + GR_APPENDED, 1)] = static_cast<i32>(row);
  }
  return 0;
}

// For the rows from a.live on, which hold as many particles as there are holes.
GR_FN i64 fill_hole(const Compact& a, i64 from) {
  const Particles& table = a.particles;
  if (table.state[from] == GR_GONE) return 0;
  i64 to = a.holes[atomic_add(a.counters + GR_REMOVED, 1)];
  auto move = [&](auto* column, int components) {
    for (int c = 0; column && c < components; ++c) {
      column[c * table.rows + to] = column[c * table.rows + from];
    }
  };
  move(table.stream, 1);
  move(table.state, 1);
  move(table.replicate, 1);
  move(table.x, DIM);
  move(table.velocity, DIM);
  move(table.local_time, 2 * DIM + CURVED);
  move(table.threshold, DIM);
  move(table.species, 1);
  move(table.subject, 1);
  move(table.draws, 1);
  move(table.leg, 1);
  move(table.time_left, 2);
  move(table.chance, 1);
  move(table.enclosure, 1);
  move(table.image, DIM);
  move(table.start, DIM);
  return 0;
}

}  // namespace gr
