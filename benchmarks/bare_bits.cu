// The random bits of a 1D run, and nothing else: one Philox block for four steps, and a second for
// the bridge. Appended to a program's source by run.py.
template <int BLOCKS>
static gr::u32 bare_bits(const gr::Key& given, gr::i64 particles, gr::i32 steps) {
  using namespace gr;
  Key key;
  for (int k = 0; k < 20; ++k) key[k] = given[k];
  Word mixed = Word(0u);
  for (i64 first = 0; first < particles; first += LANES) {
    Stream stream = {Word(0u), Word(0u)};
    for (int l = 0; l < LANES; ++l) set_lane(stream.low, l, first + l);
    for (i32 group = 0; group < steps / 4; ++group) {
      for (int purpose = 0; purpose < BLOCKS; ++purpose) {
        Block<Word> b = draw(stream, Word(group), purpose, 0, key);
        mixed = mixed ^ b.word[0] ^ b.word[1] ^ b.word[2] ^ b.word[3];
      }
    }
  }
  u32 all = 0;
  for (int l = 0; l < LANES; ++l) all ^= lane(mixed, l);
  return all;
}

extern "C" gr::u32 gr_bare_bits(const gr::Key* key, gr::i64 particles, gr::i32 steps,
                                gr::i32 words) {
  return words == 1 ? bare_bits<1>(*key, particles, steps) : bare_bits<2>(*key, particles, steps);
}
