// Philox4x32-10 (Salmon, Moraes, Dror and Shaw, 2011) and the distributions drawn from it.
//
// The key is the seed. The counter is (stream low, stream high, index, purpose + 256 * row), with
// the purposes GR_FOR_... named in gpurobin/philox.py.
#pragma once
#include "platform.cuh"

namespace gr {

// The two key words of each round. Worked out in the kernel, they would fill twenty registers.
using Key = u32[20];

template <class W>
struct Block {
  W word[4];
};

struct Stream {
  Word low, high;
};

#ifndef __CUDACC__
GR_FN void multiply_wide(u32 a, u32 b, u32& high, u32& low) {
  u64 product = static_cast<u64>(a) * b;
  high = static_cast<u32>(product >> 32);
  low = static_cast<u32>(product);
}
#endif

template <class W>
GR_FN Block<W> philox(W c0, W c1, W c2, W c3, const Key& key) {
  GR_UNROLL
  for (u32 round = 0; round < 10; ++round) {
    W high0, low0, high2, low2;
    multiply_wide(c0, 0xD2511F53u, high0, low0);
    multiply_wide(c2, 0xCD9E8D57u, high2, low2);
    c0 = high2 ^ c1 ^ W(key[2 * round]);
    c1 = low2;
    c2 = high0 ^ c3 ^ W(key[2 * round + 1]);
    c3 = low0;
  }
  return {{c0, c1, c2, c3}};
}

GR_FN Block<Word> draw(Stream s, u32 index, u32 purpose, u32 row, const Key& key) {
  return philox<Word>(s.low, s.high, Word(index), Word(purpose + (row << 8)), key);
}

// (w + 1/2) / 2^32, in [2^-33, 1]. It is 1 only where float32 rounds up to it.
GR_FN Real uniform(Word w) { return mad(to_real(w), real(0x1p-32), real(0x1p-33)); }

// At most 22.9 times its mean.
GR_FN Real exponential(Word w, Real mean = 1) { return minus_log(uniform(w), mean); }

// The same number with full relative accuracy near 0, where it decides very unlikely events.
GR_FN Real fine_exponential(Word w) {
  Real v = uniform(w ^ Word(0xffffffffu));
  Real series = v * mad(v, mad(v, real(1. / 3), 0.5_r), 1);
  return select(v < real(GR_DOUBLE ? 0x1p-17 : 0x1p-8), series, exponential(w));
}

// Two standard normals by Box and Muller's method. They reach 6.76.
GR_FN void normal_pair(Word radial, Word angular, Real& first, Real& second) {
  Real radius = root(exponential(radial, 2));
  turn(angular, first, second);
  first = first * radius;
  second = second * radius;
}

// Four standard normals an axis: one for each step of a group.
struct NormalNoise : Fours<Real, DIM, GR_FOR_MOVE> {
  GR_FN void fill(Stream stream, u32 group, const Key& key) {
    Block<Word> b[DIM];
    GR_UNROLL
    for (int axis = 0; axis < DIM; ++axis) b[axis] = draw(stream, group, GR_FOR_MOVE, axis, key);
    GR_UNROLL
    for (int axis = 0; axis < DIM; ++axis) {
      GR_UNROLL
      for (int j = 0; j < 4; j += 2) {
        Real first, second;
        normal_pair(b[axis].word[j], b[axis].word[j + 1], first, second);
        set(axis, j, first);
        set(axis, j + 1, second);
      }
    }
  }
};

// Four uniform 31-bit integers a row, to compare with thresholds that may stand for certainty.
template <int ROWS>
struct IntegerNoise : Fours<Word, ROWS, GR_FOR_MOVE> {
  GR_FN void fill(Stream stream, u32 group, const Key& key) {
    GR_UNROLL
    for (int row = 0; row < ROWS; ++row) {
      Block<Word> b = draw(stream, group, GR_FOR_MOVE, row, key);
      GR_UNROLL
      for (int j = 0; j < 4; ++j) this->set(row, j, b.word[j] >> 1);
    }
  }
};

}  // namespace gr
