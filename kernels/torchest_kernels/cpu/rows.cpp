// Simple passes over rows. Defined by segments.py and index.py.
#include "common.h"

namespace {

struct SegmentSum {
  Plan plan;
  i64 n, n_columns;
  Array codes, values, factor, totals;
};

// Four distant rows at a time, so that sorted codes do not make each sum wait for the last.
template <class Value>
void add_runs(i64 n, const i64* codes, double* totals, Value value) {
  const i64 quarter = n / 4;
  for (i64 i = 0; i < quarter; ++i)
    for (i64 at = i; at < 4 * quarter; at += quarter) totals[codes[at]] += value(at);
  for (i64 i = 4 * quarter; i < n; ++i) totals[codes[i]] += value(i);
}

template <class T>
void sum_column(const SegmentSum& a, i64 member, i64 column) {
  const i64* codes = a.codes.at<i64>(0);
  const T *values = a.values.at<T>(member, column), *factor = a.factor.at<T>(member);
  double* totals = a.totals.at<double>(member, column);
  if (!values)
    add_runs(a.n, codes, totals, [](i64) { return 1.0; });
  else if (!factor)
    add_runs(a.n, codes, totals, [&](i64 i) { return double(values[i]); });
  else
    add_runs(a.n, codes, totals, [&](i64 i) { return double(values[i]) * factor[i]; });
}

struct LinearIndex {
  Layout layout;
  Plan plan;
  i64 k;
  Array x, theta, offset, units, out;
};

template <class T>
void index_part(const LinearIndex& a, i64 member, i64 part) {
  constexpr i64 STRIP = 8 * TILE;
  const i64 n = a.layout.n, size = (n + a.plan.parts - 1) / a.plan.parts;
  const i64 last = std::min(n, (part + 1) * size);
  const double *slopes = a.theta.at<double>(member), *effects = slopes + a.k;
  const T* offset = a.offset.at<T>(member);
  const i64* units = a.units.at<i64>(0);
  double total[STRIP];
  for (i64 row = part * size; row < last; row += STRIP) {
    const i64 rows = std::min(STRIP, last - row);
    for (i64 i = 0; i < rows; ++i) total[i] = units ? effects[units[row + i]] : 0;
    for (i64 factor = 0; factor < a.layout.n_factors; ++factor) {
      const std::int32_t* levels = a.layout.levels + factor * n + row;
      for (i64 i = 0; i < rows; ++i) total[i] += effects[a.layout.n_units + levels[i]];
    }
    i64 j = 0;
    for (; j + 4 <= a.k; j += 4) {
      const T *x = a.x.at<T>(member, j) + row, *y = x + 2 * a.x.column_stride;
      const i64 next = a.x.column_stride;
      for (i64 i = 0; i < rows; ++i)
        total[i] += (slopes[j] * x[i] + slopes[j + 1] * x[next + i]) +
                    (slopes[j + 2] * y[i] + slopes[j + 3] * y[next + i]);
    }
    for (; j < a.k; ++j) {
      const T* x = a.x.at<T>(member, j) + row;
      for (i64 i = 0; i < rows; ++i) total[i] += slopes[j] * x[i];
    }
    T* out = a.out.at<T>(member) + row;
    for (i64 i = 0; i < rows; ++i) out[i] = total[i] + (offset ? offset[row + i] : 0);
  }
}

struct Take {
  Plan plan;
  i64 n;
  Array values, positions, out;
};

// Words of either size. Prefetching overlaps the cache misses of a random order.
template <class Word>
void take_part(const Take& a, i64 member, i64 part) {
  constexpr i64 AHEAD = 32;
  const i64 size = (a.n + a.plan.parts - 1) / a.plan.parts, last = std::min(a.n, (part + 1) * size);
  const Word* values = a.values.at<Word>(member);
  const i64* positions = a.positions.at<i64>(0);
  Word* out = a.out.at<Word>(member);
  for (i64 i = part * size; i < last; ++i) {
    if (i + AHEAD < last) __builtin_prefetch(values + positions[i + AHEAD]);
    out[i] = values[positions[i]];
  }
}

}  // namespace

EXPORT void segment_sum(const SegmentSum* arguments) {
  const SegmentSum& a = *arguments;
  run_tasks(a.plan.members * a.n_columns, a.plan.threads, [&](i64 task) {
    (a.plan.is_double ? sum_column<double> : sum_column<float>)(a, task / a.n_columns,
                                                                task % a.n_columns);
  });
}

EXPORT void linear_index(const LinearIndex* arguments) {
  run_parts(*arguments, index_part<double>, index_part<float>);
}

EXPORT void take(const Take* arguments) {
  run_parts(*arguments, take_part<i64>, take_part<std::int32_t>);
}
