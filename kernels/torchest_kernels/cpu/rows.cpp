// Simple passes over rows. Defined by segments.py and index.py.
#include "common.h"

namespace {

struct SegmentSum {
  Plan plan;
  i64 n, n_columns;
  Array codes, values, factor, totals;
};

template <class T>
void sum_column(const SegmentSum& a, i64 member, i64 column) {
  const i64* codes = a.codes.at<i64>(0);
  const T *values = a.values.at<T>(member, column), *factor = a.factor.at<T>(member);
  double* totals = a.totals.at<double>(member, column);
  if (!values)
    for (i64 i = 0; i < a.n; ++i) totals[codes[i]] += 1;
  else if (!factor)
    for (i64 i = 0; i < a.n; ++i) totals[codes[i]] += values[i];
  else
    for (i64 i = 0; i < a.n; ++i) totals[codes[i]] += double(values[i]) * factor[i];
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
    for (i64 j = 0; j < a.k; ++j) {
      const T* x = a.x.at<T>(member, j) + row;
      for (i64 i = 0; i < rows; ++i) total[i] += slopes[j] * x[i];
    }
    T* out = a.out.at<T>(member) + row;
    for (i64 i = 0; i < rows; ++i) out[i] = total[i] + (offset ? offset[row + i] : 0);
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
  const LinearIndex& a = *arguments;
  run_tasks(a.plan.members * a.plan.parts, a.plan.threads, [&](i64 task) {
    (a.plan.is_double ? index_part<double> : index_part<float>)(a, task / a.plan.parts,
                                                                task % a.plan.parts);
  });
}
