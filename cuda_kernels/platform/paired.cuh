// Two CPU vectors in step, as one with twice the lanes. See platform.cuh.
//
// A 1D step is one long chain of dependent operations, and the processor idles unless it has a
// second chain to work on. With more axes it has those, and no registers to spare.
#pragma once
#include "platform/arithmetic.cuh"
#include "platform/memory.cuh"

namespace gr {

#if GR_DIM > 1 || GR_DOUBLE
using namespace native;
#else
constexpr int HALF = native::LANES;
constexpr int LANES = 2 * HALF;

struct Mask {
  native::Mask a, b;
  friend GR_FN Mask operator&(Mask x, Mask y) { return {x.a & y.a, x.b & y.b}; }
  friend GR_FN Mask operator|(Mask x, Mask y) { return {x.a | y.a, x.b | y.b}; }
  friend GR_FN Mask operator!(Mask x) { return {!x.a, !x.b}; }
};

template <class Scalar, class Part>
struct Pair {
  Part a, b;
  Pair() = default;
  GR_FN Pair(Part first, Part second) : a(first), b(second) {}
  GR_FN Pair(Scalar scalar) : a(scalar), b(scalar) {}
  friend GR_FN Pair operator+(Pair x, Pair y) { return {x.a + y.a, x.b + y.b}; }
  friend GR_FN Pair operator-(Pair x, Pair y) { return {x.a - y.a, x.b - y.b}; }
  friend GR_FN Pair operator*(Pair x, Pair y) { return {x.a * y.a, x.b * y.b}; }
  friend GR_FN Pair operator/(Pair x, Pair y) { return {x.a / y.a, x.b / y.b}; }
  friend GR_FN Pair operator-(Pair x) { return {-x.a, -x.b}; }
  friend GR_FN Mask operator<(Pair x, Pair y) { return {x.a < y.a, x.b < y.b}; }
  friend GR_FN Mask operator>(Pair x, Pair y) { return y < x; }
  friend GR_FN Mask operator<=(Pair x, Pair y) { return {x.a <= y.a, x.b <= y.b}; }
  friend GR_FN Mask operator>=(Pair x, Pair y) { return y <= x; }
  friend GR_FN Mask operator==(Pair x, Pair y) { return {x.a == y.a, x.b == y.b}; }
  friend GR_FN Pair operator^(Pair x, Pair y) { return {x.a ^ y.a, x.b ^ y.b}; }
  friend GR_FN Pair operator&(Pair x, Pair y) { return {x.a & y.a, x.b & y.b}; }
  friend GR_FN Pair operator>>(Pair x, int bits) { return {x.a >> bits, x.b >> bits}; }
};

using Real = Pair<real, native::Real>;
using Int = Pair<native::LaneInt, native::Int>;
using Word = Pair<native::LaneWord, native::Word>;

GR_FN bool any(Mask m) { return any(m.a | m.b); }
GR_FN Real select(Mask m, Real x, Real y) { return {select(m.a, x.a, y.a), select(m.b, x.b, y.b)}; }
GR_FN Int select(Mask m, Int x, Int y) { return {select(m.a, x.a, y.a), select(m.b, x.b, y.b)}; }
GR_FN Word select(Mask m, Word x, Word y) { return {select(m.a, x.a, y.a), select(m.b, x.b, y.b)}; }
GR_FN Real to_real(Int n) { return {to_real(n.a), to_real(n.b)}; }
GR_FN Real to_real(Word w) { return {to_real(w.a), to_real(w.b)}; }
GR_FN Int truncate(Real x) { return {truncate(x.a), truncate(x.b)}; }
GR_FN Mask first_lanes(int n) { return {native::first_lanes(n), native::first_lanes(n - HALF)}; }
GR_FN Int lane_numbers() { return {native::lane_numbers(), native::lane_numbers() + HALF}; }
GR_FN Mask no_lanes() { return {native::no_lanes(), native::no_lanes()}; }
GR_FN i64 sum(Int n) { return sum(n.a) + sum(n.b); }
GR_FN u32 lane_bits(Mask m) { return lane_bits(m.a) | lane_bits(m.b) << HALF; }

// The two vectors lie side by side in memory, so a lane is found without a branch.
template <class Scalar, class Part>
GR_FN Scalar lane(const Pair<Scalar, Part>& x, int l) {
  return reinterpret_cast<const Scalar*>(&x)[l];
}
template <class Scalar, class Part, class T>
GR_FN void set_lane(Pair<Scalar, Part>& x, int l, T scalar) {
  reinterpret_cast<Scalar*>(&x)[l] = static_cast<Scalar>(scalar);
}

GR_FN Real mad(Real x, Real y, Real z) { return {mad(x.a, y.a, z.a), mad(x.b, y.b, z.b)}; }
GR_FN Real sqrt(Real x) { return {sqrt(x.a), sqrt(x.b)}; }
GR_FN Real abs(Real x) { return {abs(x.a), abs(x.b)}; }
GR_FN Real rint(Real x) { return {rint(x.a), rint(x.b)}; }
GR_FN Real min(Real x, Real y) { return {min(x.a, y.a), min(x.b, y.b)}; }
GR_FN Real max(Real x, Real y) { return {max(x.a, y.a), max(x.b, y.b)}; }
GR_FN real least(Real x) { return least(min(x.a, x.b)); }
GR_FN Real copysign(Real x, Real y) { return {copysign(x.a, y.a), copysign(x.b, y.b)}; }
GR_FN Real minus_log(Real u, Real s) { return {minus_log(u.a, s.a), minus_log(u.b, s.b)}; }
GR_FN void sincos_turns(Word w, Real& cosine, Real& sine) {
  sincos_turns(w.a, cosine.a, sine.a);
  sincos_turns(w.b, cosine.b, sine.b);
}
GR_FN void multiply_wide(Word w, u32 factor, Word& high, Word& low) {
  multiply_wide(w.a, factor, high.a, low.a);
  multiply_wide(w.b, factor, high.b, low.b);
}

GR_FN int in_first(int width) { return width < HALF ? width : HALF; }
GR_FN int in_second(int width) { return width - in_first(width); }

template <class T>
GR_FN auto load(const T* from, int width) {
  auto first = native::load(from, in_first(width));
  return Pair<T, decltype(first)>(first, native::load(from + in_first(width), in_second(width)));
}
GR_FN void load_halves(const u64* from, int width, Word& low, Word& high) {
  load_halves(from, in_first(width), low.a, high.a);
  load_halves(from + in_first(width), in_second(width), low.b, high.b);
}
template <class T, class Scalar, class Part>
GR_FN void store(T* to, Pair<Scalar, Part> x, int width) {
  store(to, x.a, in_first(width));
  store(to + in_first(width), x.b, in_second(width));
}
template <class T>
GR_FN auto fetch(const T* table, Int i) {
  auto first = native::fetch(table, i.a);
  return Pair<T, decltype(first)>(first, native::fetch(table, i.b));
}
template <class T>
GR_FN auto lookup(const T* table, Int i, i32 size) {
  auto first = native::lookup(table, i.a, size);
  return Pair<T, decltype(first)>(first, native::lookup(table, i.b, size));
}
GR_FN Real fetch(const real* table, i32 i) { return table[i]; }
GR_FN Int fetch(const i32* table, i32 i) { return table[i]; }
#endif

}  // namespace gr
