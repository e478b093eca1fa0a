// Arithmetic on CPU vectors that the GPU has in hardware. See platform.cuh.
#pragma once
#include "platform/vector.cuh"

namespace gr::native {

constexpr LaneInt SIGN_BIT = static_cast<LaneInt>(LaneWord(1) << (8 * sizeof(real) - 1));
constexpr int MANTISSA_BITS = GR_EITHER(23, 52);

GR_FN Real mad(Real a, Real b, Real c) {
#if GR_AVX512
  return (Reals)GR_EITHER(_mm512_fmadd_ps, _mm512_fmadd_pd)(a.v, b.v, c.v);
#elif GR_AVX2
  return (Reals)GR_EITHER(_mm256_fmadd_ps, _mm256_fmadd_pd)(a.v, b.v, c.v);
#elif GR_NEON
  return (Reals)GR_EITHER(vfmaq_f32, vfmaq_f64)(c.v, a.v, b.v);
#else
  return a * b + c;
#endif
}

GR_FN Real sqrt(Real x) {
#if GR_AVX512
  return (Reals)GR_EITHER(_mm512_sqrt_ps, _mm512_sqrt_pd)(x.v);
#elif GR_AVX2
  return (Reals)GR_EITHER(_mm256_sqrt_ps, _mm256_sqrt_pd)(x.v);
#elif GR_SSE2
  return (Reals)GR_EITHER(_mm_sqrt_ps, _mm_sqrt_pd)(x.v);
#elif GR_NEON
  return (Reals)GR_EITHER(vsqrtq_f32, vsqrtq_f64)(x.v);
#else
  for (int l = 0; l < LANES; ++l) x.v[l] = GR_EITHER(__builtin_sqrtf, __builtin_sqrt)(x.v[l]);
  return x;
#endif
}

GR_FN Real min(Real a, Real b) {
#if GR_AVX512
  return (Reals)GR_EITHER(_mm512_min_ps, _mm512_min_pd)(a.v, b.v);
#elif GR_AVX2
  return (Reals)GR_EITHER(_mm256_min_ps, _mm256_min_pd)(a.v, b.v);
#else
  return select(a < b, a, b);
#endif
}

GR_FN Real max(Real a, Real b) {
#if GR_AVX512
  return (Reals)GR_EITHER(_mm512_max_ps, _mm512_max_pd)(a.v, b.v);
#elif GR_AVX2
  return (Reals)GR_EITHER(_mm256_max_ps, _mm256_max_pd)(a.v, b.v);
#else
  return select(a > b, a, b);
#endif
}

// The least of the lanes.
GR_FN real least(Real x) {
#if GR_AVX512
  return GR_EITHER(_mm512_reduce_min_ps, _mm512_reduce_min_pd)(x.v);
#else
  _Pragma("GCC unroll 4") for (int half = LANES / 2; half > 0; half /= 2) {
    Reals swapped;
    _Pragma("GCC unroll 16") for (int l = 0; l < LANES; ++l) swapped[l] = x.v[l ^ half];
    x = min(x, swapped);
  }
  return x.v[0];
#endif
}

GR_FN Real abs(Real x) { return (Reals)((Ints)x.v & ~SIGN_BIT); }
GR_FN Real copysign(Real size, Real sign) {
  return (Reals)((Ints)abs(size).v | ((Ints)sign.v & SIGN_BIT));
}

// The nearest whole number, for |x| < 2^22: adding 1.5 * 2^MANTISSA_BITS leaves no fraction.
GR_FN Real rint(Real x) {
  constexpr real shift = real(1.5) * real(1LL << MANTISSA_BITS);
  return (x + shift) - shift;
}

// The 64-bit product of the low 32 bits of each 64-bit lane.
typedef u64 Pairs __attribute__((vector_size(GR_VECTOR_BYTES)));
GR_FN Pairs multiply_low_halves(Pairs a, u32 b) {
#if GR_AVX512
  return (Pairs)_mm512_mul_epu32((__m512i)a, _mm512_set1_epi64(b));
#elif GR_AVX2
  return (Pairs)_mm256_mul_epu32((__m256i)a, _mm256_set1_epi64x(b));
#elif GR_SSE2
  return (Pairs)_mm_mul_epu32((__m128i)a, _mm_set1_epi64x(b));
#elif GR_NEON
  return (Pairs)vmull_n_u32(vmovn_u64((uint64x2_t)a), b);
#else
  return (a & 0xffffffffu) * b;
#endif
}

GR_FN void multiply_wide(Word a, u32 b, Word& high, Word& low) {
  [[maybe_unused]] Pairs even = multiply_low_halves((Pairs)a.v, b);
#if GR_DOUBLE
  high = (Words)(even >> 32);
  low = (Words)(even & 0xffffffffu);
#elif GR_AVX512
  Pairs odd = multiply_low_halves((Pairs)_mm512_shuffle_epi32((__m512i)a.v, _MM_PERM_DDBB), b);
  high = (Words)_mm512_mask_shuffle_epi32((__m512i)odd, 0x5555, (__m512i)even, _MM_PERM_DDBB);
  low = (Words)_mm512_mask_shuffle_epi32((__m512i)even, 0xaaaa, (__m512i)odd, _MM_PERM_CCAA);
#elif GR_AVX2
  // Spreading the lanes in order lets one shuffle gather each half of the products.
  __m256 first = (__m256)multiply_low_halves((Pairs)_mm256_shuffle_epi32((__m256i)a.v, 0x50), b);
  __m256 second = (__m256)multiply_low_halves((Pairs)_mm256_shuffle_epi32((__m256i)a.v, 0xfa), b);
  high = (Words)_mm256_shuffle_ps(first, second, 0xdd);
  low = (Words)_mm256_shuffle_ps(first, second, 0x88);
#else
  Pairs odd = multiply_low_halves((Pairs)a.v >> 32, b);
  high = (Words)((even >> 32) | (odd & 0xffffffff00000000u));
  low = (Words)((even & 0xffffffffu) | (odd << 32));
#endif
}

template <int N>
GR_FN Real polynomial(Real x, const real (&coefficients)[N]) {
  Real value = coefficients[N - 1];
  _Pragma("GCC unroll 16") for (int k = N - 2; k >= 0; --k) value = mad(value, x, coefficients[k]);
  return value;
}

// -log(u) * scale for 0 < u <= 1, to two units in the last place.
GR_FN Real minus_log(Real u, Real scale) {
  // Split u = 2^exponent (1 + f) with 1 + f in [sqrt(1/2), sqrt(2)).
  constexpr LaneInt root_half = GR_EITHER(0x3f3504f3, 0x3fe6a09e667f3bcd);
  Ints offset = (Ints)u.v - root_half;
  Real exponent = to_real(Int(offset >> MANTISSA_BITS));
  Real f = Real((Reals)((offset & ((LaneInt(1) << MANTISSA_BITS) - 1)) + root_half)) - 1;
#if GR_DOUBLE
  // log(1 + f) = 2 atanh(s), by its Taylor series.
  constexpr real series[] = {-2.,      -2. / 3,  -2. / 5,  -2. / 7,  -2. / 9, -2. / 11,
                             -2. / 13, -2. / 15, -2. / 17, -2. / 19, -2. / 21};
  Real s = f / (f + 2);
  Real rest = s * polynomial(s * s, series);
#else
  // -log(1 + f) / f, interpolated at Chebyshev points. The error is 4e-8.
  constexpr real fit[] = {-0.999999974f, 0.499999964f,  -0.333341933f, 0.250013522f,  -0.199559334f,
                          0.165779929f,  -0.149774013f, 0.142692582f,  -0.0853331305f};
  Real rest = f * polynomial(f, fit);
#endif
  return mad(exponent, real(-0.6931471805599453), rest) * scale;
}

// The cosine and sine of 2 pi w / 2^32.
GR_FN void sincos_turns(Word w, Real& cosine, Real& sine) {
  // Dropping the top bit leaves an angle of pi t with |t| <= 1/2. That is half a turn away from the
  // angle wanted when the top two bits differ.
  Words top = w.v << (8 * sizeof(real) - 32);
  Words doubled = top + top;
  Ints flip = (Ints)(top ^ doubled) & SIGN_BIT;
  Real t = to_real(Int((Ints)doubled)) * real(GR_EITHER(0x1p-32, 0x1p-64));
#if GR_DOUBLE
  // Taylor series in nested form: cos x = 1 - x^2 / (1 2) (1 - x^2 / (3 4) (...)).
  Real x = t * 3.141592653589793, c = 1, s = 1;
  _Pragma("GCC unroll 16") for (int k = 22; k > 0; k -= 2) {
    c = mad(x * x * (-1. / (k * (k - 1))), c, 1);
    s = mad(x * x * (-1. / (k * (k + 1))), s, 1);
  }
  s = s * x;
#else
  // cos(pi t) and sin(pi t) / t in t^2, interpolated at Chebyshev points. The error is 5e-8.
  constexpr real cos_fit[] = {0.999999953f, -4.9347928f, 4.05841079f, -1.33187297f, 0.219682424f};
  constexpr real sin_fit[] = {3.14159264f, -5.16771008f, 2.55007739f, -0.598290411f, 0.0776559122f};
  Real c = polynomial(t * t, cos_fit), s = t * polynomial(t * t, sin_fit);
#endif
  cosine = (Reals)((Ints)c.v ^ flip);
  sine = (Reals)((Ints)s.v ^ flip);
}

}  // namespace gr::native
