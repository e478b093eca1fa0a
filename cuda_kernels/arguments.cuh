// What each kernel is given. This file is the one definition: gpurobin/backends/structs.py reads
// it to lay out the bytes, so keep to one plain field a line.
//
// Lengths are in the plan's scaled units, in which the box spans [-half, half] on each axis.
#pragma once
#include "platform.cuh"

namespace gr {

// Particles of one species. A column with several rows is laid out as row * count + particle.
// Columns that a model does not need are null.
struct Pool {
  u64* stream;       // names the particle's random numbers
  i32* state;        // FREE, EXPIRED, DROPPED, or 1 + the slot of the wall that caught it
  real* x;           // a row an axis
  real* velocity;    // a row an axis, as a displacement per step
  real* budget;      // a row a front: the unit exponential hazard left before adsorption
  real* local_time;  // a row a box wall, then one for all curved walls
  double* start;     // when it begins to move
  double* stop;      // when its reaction clock rings; once caught, when that happened
  i64 count;
};

// A table of shapes. The first `everywhere` rows are tested at every point, and the others only in
// the grid cells that list them.
struct Solids {
  const real* numbers;  // SOLID_NUMBERS a row; see shapes/
  const i32* codes;     // SOLID_CODES a row; see shapes/solid.cuh
  const real* field;    // signed distances at the nodes of all sampled shapes
  const i32* cell_start;
  const i32* members;
  real origin[3];
  real cells_per_length[3];
  real reach;  // distances are capped at this
  i32 cells[3];
  i32 everywhere;
};

// One species' step, as its scheme describes it.
struct Motion {
  real spread;  // the size of the random part
  real damping;
  real drift[3];
  u32 threshold[6];  // probabilities in units of 2^-31
};

struct Advance {
  Pool pool;
  Motion motion;
  Solids solids;
  Solids patches;
  const real* slot_rate;  // hazard per unit of local time, or per hit, for every wall slot
  const real* swell;      // for every patch, how far beyond its edge it acts
  double origin_time;     // step s starts at origin_time + (s + origin_step) dt
  double origin_step;
  double dt;
  double per_dt;
  real rate[6];  // the first entries of slot_rate, which are the box walls
  real half[3];
  real safe[3];  // a step with both ends within this of the centre cannot feel a box wall
  real margin;   // the least distance that a particle keeps from a solid
  real thinnest;
  u32 key[20];
  u32 group;  // step s uses word s % 4 of random block group + s / 4
  i32 first;  // steps first <= s < last are taken
  i32 last;
};

struct Place {
  Pool pool;
  Motion motion;
  Solids solids;
  Solids regions;
  u64 first_stream;
  i64 offset;  // item i is particle offset + i of the pool
  real lower[3];
  real extent[3];
  real half[3];
  real margin;
  u32 key[20];
  i32 region;    // a row of regions, or -1
  i32 attempts;  // 0 keeps the positions that the pool has
  i32 numbered;  // give particles the streams first_stream + i
  i32 fresh_velocity;
};

struct Draw {
  const u64* stream;
  i64 count;
  u32 key[20];
  u32 counter[2];
};

struct Inside {
  Solids regions;
  const real* x;
  i64 count;
  i32 region;
};

struct Tally {
  Pool pool;
  double origin[3];  // the lower corner, or the centre of radial bins
  double inner;      // where radial bins begin
  double bins_per_length[3];
  i64 cells;  // the bins, one for particles that are gone, and one for each wall slot
  i32 bins[3];
  i32 radial;
};

// Mass-action reactions, each a run of terms from term_start[r] to term_start[r + 1].
struct Network {
  const double* rate;  // per reaction and cell
  const i32* term_start;
  const i32* term_species;
  const i32* term_order;
  const i32* term_change;
};

// Molecule counts on a grid, for several replicates.
struct Grid {
  i64* counts;    // replicate, species, cell
  i64* adsorbed;  // replicate, species, box wall
  i64* fired;     // replicate, reaction
  i64 first_replicate;
  i64 cells;
  i32 shape[3];
  u32 key[20];
};

struct Events {
  Grid grid;
  Network network;
  const double* hop;         // species, direction: jumps per molecule and time
  const double* hop_total;   // per species
  const double* absorption;  // species, box wall: probability per jump into it
  double* tree;              // replicate, 2 * leaves
  double* time;              // per replicate: of its last event
  u64* drawn;                // per replicate: random blocks used so far
  double until;
  i64 leaves;
  i64 most_events;
};

struct React {
  Grid grid;
  Network network;
  double duration;
  u32 step;
  u32 stage;
};

// Where a molecule goes along one axis in one step: for each species and source position, `band`
// destinations, most likely first. A destination below 0 is the wall -1 - destination.
struct Diffuse {
  Grid grid;
  i64* moved;
  const i32* destination;
  const double* chance;  // of this destination, given none of the earlier ones
  i32 band;
  i32 axis;
  u32 step;
};

}  // namespace gr
