// Steps in a box without solids, where each axis is sampled exactly.
#pragma once
#include "capture.cuh"
#include "own_clocks/step.cuh"

namespace gr {

// One step of the scheme local_time.
GR_FN Capture step_in_box(const OwnClocks& a, Particle& p, const Step& step) {
  Real spare;
  Point shift = step.displacement(spare), end = p.x;
  BoxStep box = {p.x, step.duration, step.variance()};
  GR_UNROLL
  for (int k = 0; k < DIM; ++k) {
    Real unused = 0;
    Word bridge = step.words[word::BRIDGE + word::walled_before(k) * walled(k)];
    box.contact[k] = step_axis(a.half[k], k, end.x[k], unused, shift.x[k], bridge, box.variance);
  }
  p.x = select(step.moving, end, p.x);

  // Steps are short near the edge of a patch, so any point of one tells which patch it touched.
  auto foot = [&](Point point, int axis, Int wall) {
    point.x[axis] = wall_position(a.half[axis], axis, wall);
    return point;
  };
  Capture capture = {no_lanes(), 1, 0};
  Int boundary[DIM] = {};
  GR_UNROLL
  for (int k = 0; k < DIM; ++k) {
    const Contact& contact = box.contact[k];
    Mask touched = step.moving & (contact.local_time > 0);
    if (!walled(k) || !any(touched)) continue;
    keep_local_time(p, contact.wall, contact.local_time, touched);
    boundary[k] = boundary_at(a, foot(end, k, contact.wall), contact.wall, touched);
    box.rate[k] = wall_rate(a, p, step, boundary[k]);
    box.threshold[k] = step.exponential(word::THRESHOLD + word::walled_before(k));
    box.adsorbs[k] = touched & (box.rate[k] * contact.local_time > box.threshold[k]);
    capture.caught = capture.caught | box.adsorbs[k];
  }
  if (!any(capture.caught)) return capture;

  BoxCapture first = {0, 1};
  if (DIM == 1) {  // walls that desorb make this the usual path, so it draws no block of its own
    Real fraction = capture_fraction(box.contact[0], box.threshold[0], box.rate[0], box.variance,
                                     spare, uniform(step.words[word::PASSAGE]));
    first.fraction = min(fraction, 1);
  } else {
    first = first_capture<true>(box, step.draws);
  }
  capture.fraction = first.fraction;
  Int wall = 0;
  GR_UNROLL
  for (int k = 0; k < DIM; ++k) {
    if (!walled(k)) continue;
    capture.boundary = select(first.axis == k, boundary[k], capture.boundary);
    wall = select(first.axis == k, box.contact[k].wall, wall);
    end = select(first.axis == k, foot(end, k, box.contact[k].wall), end);
  }
  // The place of a particle that is removed for good matters only if it is recorded.
  Mask placed = capture.caught;
  if (!DESORBS && !FILLS && !a.events.rows) return capture;
  Point place = capture_place(a.half, step.motion, box, end, first, placed, step.draws, [&](int axis, Int other) {
    return wall_rate(a, p, step, boundary_at(a, foot(box.start, axis, other), other, placed));
  });
  if (PATCHED) place = select(boundary_at(a, place, wall, placed) == capture.boundary, place, end);
  p.x = select(placed, place, p.x);
  return capture;
}

// A scheme with a fixed step moves at the middle of each, and the unit of time is that step.
GR_FN Real moves_left(const Clock& clock) { return to_real(truncate(clock.high + 0.5_r)); }

// The moves, at most four, that fall within the step. It sets the clock of an adsorbed particle.
GR_FN Capture take_fixed_steps(const OwnClocks& a, Particle& p, const Step& step) {
  Clock after = p.clock;
  after.subtract(step.duration);
  Real before = moves_left(p.clock), moves = before - moves_left(after);
  Capture capture = {no_lanes(), 0, 0};
  Noise noise;
  noise.fill(step.draws);
  Fours<Word, DIM, GR_FOR_BRIDGE> bridge;
  Real threshold[DIM];
  Block<Word> b = step.draws(GR_FOR_THRESHOLD);
  GR_UNROLL
  for (int k = 0; k < DIM; ++k) {
    if (!walled(k)) continue;
    threshold[k] = fine_exponential(b.word[k], b.word[3]);
    if (!Scheme::BRIDGE) continue;
    Block<Word> words = step.draws(GR_FOR_BRIDGE, k);
    GR_UNROLL
    for (int j = 0; j < 4; ++j) bridge.set(k, j, words.word[j]);
  }
  GR_ROLLED
  for (int j = 0; j < 4; ++j) {
    Mask moving = step.moving & !capture.caught & (moves > real(j)), caught = no_lanes();
    BoxStep box = {p.x, 1, step.motion.sigma * step.motion.sigma};
    GR_UNROLL
    for (int k = 0; k < DIM; ++k) {
      Real x = p.x.x[k], velocity = p.velocity[k];
      Real shift = Scheme::shift(step.motion, velocity, noise, k, j, {1, 1});
      Word word = Scheme::BRIDGE && walled(k) ? bridge.get(k, j) : Word(0u);
      box.contact[k] = step_axis(a.half[k], k, x, velocity, shift, word, box.variance);
      p.x.x[k] = select(moving, x, p.x.x[k]);
      p.velocity[k] = select(moving, Scheme::kick(step.motion, velocity, noise, k, j), p.velocity[k]);
      Mask hit = moving & (box.contact[k].local_time > 0);
      if (!walled(k) || !any(hit)) continue;
      threshold[k] = threshold[k] - select(hit, empty_wall_rate(a, p, box.contact[k].wall), Real(0));
      box.adsorbs[k] = hit & (threshold[k] < 0);
      caught = caught | box.adsorbs[k];
    }
    if (!any(caught)) continue;
    BoxCapture first = first_capture<false>(box, step.draws);
    GR_UNROLL
    for (int k = 0; k < DIM; ++k) {
      Mask here = caught & (first.axis == k);
      capture.boundary = select(here, box.contact[k].wall, capture.boundary);
      p.x.x[k] = select(here, wall_position(a.half[k], k, box.contact[k].wall), p.x.x[k]);
    }
    p.clock.high = select(caught, before - (real(j) + 0.5_r), p.clock.high);
    p.clock.low = select(caught, Real(0), p.clock.low);
    capture.caught = capture.caught | caught;
  }
  return capture;
}

}  // namespace gr
