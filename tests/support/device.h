// What CUDA gives a kernel, on the host. Each thread of a block is a fibre, so barriers are real.
// The C++ library is left out, since reading its headers would double the time to compile.
#define _GLIBCXX_INCLUDE_NEXT_C_HEADERS
#include <math.h>
#include <string.h>
#include <ucontext.h>

#include <type_traits>

#define __CUDACC__ 1
#define __global__
#define __device__
#define __forceinline__ inline
#define __noinline__ static
#define __grid_constant__
#define __launch_bounds__(...)

struct Index {
  unsigned x;
};
static Index threadIdx, blockIdx, blockDim, gridDim;

// The first cell of a kernel's second argument, where it counts its work.
static const void* first_cell;
long additions_to_first_cell;

template <class T>
T atomicAdd(T* where, T amount) {
  static_assert(std::is_unsigned<T>::value, "CUDA has no atomicAdd for long long");
  additions_to_first_cell += where == first_cell;
  return (*where += amount) - amount;
}
inline int __ffsll(long long bits) { return __builtin_ffsll(bits); }
inline int __ffs(int bits) { return __builtin_ffs(bits); }
inline int atomicExch(int* where, int value) {
  int before = *where;
  *where = value;
  return before;
}
inline int atomicOr(int* where, int bits) { return atomicExch(where, *where | bits); }
inline int atomicCAS(int* where, int expected, int value) {
  return *where == expected ? atomicExch(where, value) : *where;
}
inline long long atomicMax(long long* where, long long value) {
  long long before = *where;
  if (before < value) *where = value;
  return before;
}
#define __log2f log2f
#define __sincosf sincosf
inline void sincospi(double x, double* s, double* c) { sincos(M_PI * x, s, c); }

namespace standin {

static long block_serial;
static ucontext_t scheduler;
static ucontext_t fibres[1024];
static bool finished[1024], in_fibres;
static void (*body)();

// Shared memory starts each block full of junk.
inline void poison(void* memory, size_t size, long& poisoned_for) {
  if (poisoned_for != block_serial) memset(memory, 0xfd, size);
  poisoned_for = block_serial;
}

static void run_thread() {
  body();
  finished[threadIdx.x] = 1;
}

// Threads run last first, which shows up code that counts on their order. Returns false if some
// threads ended while others waited at a barrier.
inline bool run_block(bool barriers) {
  ++block_serial;
  in_fibres = barriers;
  if (!barriers) {
    for (threadIdx.x = blockDim.x; threadIdx.x-- > 0;) body();
    return true;
  }
  constexpr size_t STACK = 1 << 16;
  static char stacks[1024 * STACK];
  memset(finished, 0, sizeof finished);
  for (unsigned t = 0; t < blockDim.x; ++t) {
    getcontext(&fibres[t]);
    fibres[t].uc_stack = {&stacks[t * STACK], 0, STACK};
    fibres[t].uc_link = &scheduler;
    makecontext(&fibres[t], run_thread, 0);
  }
  for (;;) {
    unsigned done = 0;
    for (unsigned t = blockDim.x; t-- > 0;) {
      threadIdx.x = t;
      swapcontext(&scheduler, &fibres[t]);
      done += finished[t];
    }
    if (done) return done == blockDim.x;
  }
}

// For each parameter: its size, and 'p' pointer, 's' struct, 'f' float or 'i' integer.
template <class... P>
int describe(void (*)(P...), int* sizes, char* kinds) {
  int n = 0;
  ((sizes[n] = sizeof(P), kinds[n++] = std::is_pointer<P>::value          ? 'p'
                                       : std::is_class<P>::value          ? 's'
                                       : std::is_floating_point<P>::value ? 'f'
                                                                          : 'i'),
   ...);
  return n;
}

template <class... P>
void call(void (*kernel)(P...), void** arguments) {
  struct Call {  // braces evaluate from left to right
    Call(void (*kernel)(P...), P... values) { kernel(values...); }
  };
  if constexpr (sizeof...(P) == 4) first_cell = *static_cast<void**>(arguments[1]);
  Call{kernel, *static_cast<P*>(*arguments++)...};
}

template <auto kernel>
int launch(unsigned grid, unsigned block, void** given, bool barriers) {
  static void** arguments;
  arguments = given;
  body = [] { call(kernel, arguments); };
  additions_to_first_cell = 0;
  gridDim.x = grid;
  blockDim.x = block;
  for (blockIdx.x = 0; blockIdx.x < grid; ++blockIdx.x) {
    if (!run_block(barriers)) return 1;
  }
  return 0;
}

}  // namespace standin

inline void __syncthreads() {
  if (!standin::in_fibres) __builtin_trap();
  swapcontext(&standin::fibres[threadIdx.x], &standin::scheduler);
}
