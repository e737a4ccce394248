// Types and helpers shared by the CPU kernels. The structs mirror those in native.py.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <cstring>
#include <limits>
#include <vector>

#define EXPORT extern "C" __attribute__((visibility("default")))

using i64 = std::int64_t;
typedef double Vec __attribute__((vector_size(32), aligned(8)));
typedef i64 IntVec __attribute__((vector_size(32), aligned(8)));
constexpr i64 LANES = 4;
constexpr i64 TILE = 128;  // Rows held in the first-level cache at a time.

// A [members, columns, n] array whose last stride is one. `data` is null if it is absent.
struct Array {
  void* data;
  i64 member_stride, column_stride;

  template <class T>
  T* at(i64 member, i64 column = 0) const {
    return data ? static_cast<T*>(data) + member * member_stride + column * column_stride : nullptr;
  }
};

// Rows sorted by unit, and the levels [n_factors, n] of the other effects, numbered jointly.
struct Layout {
  i64 n, n_units, n_factors, n_levels;
  const i64* offsets;
  const std::int32_t* levels;

  // The first unit (or row, without units) of part `p` of `parts`.
  i64 part_start(i64 p, i64 parts) const {
    const i64 row = p == parts ? n : n / parts * p;
    return n_units ? std::lower_bound(offsets, offsets + n_units, row) - offsets : row;
  }

  // The end of the longest run of units from `unit` that fits a tile; one unit if none does.
  i64 run_end(i64 unit, i64 last) const {
    i64 end = unit + 1;
    while (end < last && offsets[end + 1] - offsets[unit] <= TILE) ++end;
    return end;
  }
};

// `parts` depends on the data alone, so sums do not change with the number of threads.
struct Plan {
  i64 members, parts, threads, is_double;
};

template <class Task>
void run_tasks(i64 count, i64 threads, Task task) {
#pragma omp parallel for schedule(dynamic) num_threads(threads) if (count > 1 && threads > 1)
  for (i64 t = 0; t < count; ++t) task(t);
}

// Every part of every member, in the precision that the plan names.
template <class Arguments, class Function>
void run_parts(const Arguments& a, Function in_double, Function in_float) {
  run_tasks(a.plan.members * a.plan.parts, a.plan.threads, [&](i64 task) {
    (a.plan.is_double ? in_double : in_float)(a, task / a.plan.parts, task % a.plan.parts);
  });
}

// A zeroed buffer of vectors. std::vector<Vec> would assume an alignment that Vec does not promise.
class Vecs {
 public:
  explicit Vecs(i64 size) : values_(size * LANES + LANES) {
    const auto address = reinterpret_cast<std::uintptr_t>(values_.data());
    first_ = values_.data() + (-address % sizeof(Vec)) / sizeof(double);
  }
  Vec* data() { return reinterpret_cast<Vec*>(first_); }

 private:
  std::vector<double> values_;
  double* first_;
};

inline Vec splat(double x) { return Vec{x, x, x, x}; }

// exp to about one unit in the last place; it flushes to zero below the normal range.
inline Vec exp_lanes(Vec x) {
  constexpr double SHIFTER = 6755399441055744.0;  // Adding 1.5 * 2^52 rounds to an integer.
  const Vec shifted = x * 1.4426950408889634 + SHIFTER;
  const Vec k = shifted - SHIFTER;
  const Vec r = (x - k * 6.93147180369123816490e-01) - k * 1.90821492927058770002e-10;
  const Vec r2 = r * r, r4 = r2 * r2;
  const Vec low = (1. / 2 + r * (1. / 6)) + r2 * (1. / 24 + r * (1. / 120));
  const Vec middle = (1. / 720 + r * (1. / 5040)) + r2 * (1. / 40320 + r * (1. / 362880));
  const Vec high =
      (1. / 3628800 + r * (1. / 39916800)) + r2 * (1. / 479001600 + r * (1. / 6227020800));
  const Vec series = 1 + (r + r2 * (low + r4 * (middle + r4 * high)));
  const Vec power = (Vec)(((IntVec)shifted + 1023) << 52);
  const Vec bounded = x < -708 ? splat(0) : series * power;
  return x > 709 ? splat(std::numeric_limits<double>::infinity()) : bounded;
}
