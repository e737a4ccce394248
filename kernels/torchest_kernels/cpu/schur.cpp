// The sparse matrix of the other effects once the units are eliminated. Defined by schur.py.
#include <atomic>
#include <numeric>

#include "common.h"

namespace {

struct Arguments {
  Layout layout;
  Plan plan;
  i64 capacity;
  Array weights;
  Array rows, columns, values, count;  // The upper triangle; count exceeds capacity if it is full.
};

}  // namespace

EXPORT void schur_complement(const Arguments* arguments) {
  const Arguments& a = *arguments;
  const Layout& layout = a.layout;
  const i64 n = layout.n, size = layout.n_levels;
  const double* weights = a.weights.at<double>(0);

  std::vector<i64> starts(size + 1);
  for (i64 i = 0; i < n * layout.n_factors; ++i) ++starts[layout.levels[i] + 1];
  std::partial_sum(starts.begin(), starts.end(), starts.begin());
  std::vector<i64> ends(starts.begin(), starts.end() - 1);
  std::vector<std::int32_t> units(starts.back());  // The distinct units of each level.
  std::vector<std::int32_t> factor_of(size);
  run_tasks(layout.n_factors, a.plan.threads, [&](i64 factor) {
    for (i64 unit = 0; unit < layout.n_units; ++unit)
      for (i64 i = layout.offsets[unit]; i < layout.offsets[unit + 1]; ++i) {
        const i64 level = layout.levels[factor * n + i];
        if (ends[level] == starts[level]) factor_of[level] = factor;
        if (ends[level] == starts[level] || units[ends[level] - 1] != unit)
          units[ends[level]++] = unit;
      }
  });

  std::atomic<i64> count{0};
  run_tasks(a.plan.parts, a.plan.threads, [&](i64 part) {
    std::vector<double> sums(size);
    std::vector<std::int32_t> touched;
    std::vector<char> seen(size);
    for (i64 level = part; level < size && count <= a.capacity; level += a.plan.parts) {
      const i64 own_factor = factor_of[level];
      const std::int32_t* own = layout.levels + own_factor * n;
      for (i64 at = starts[level]; at < ends[level]; ++at) {
        if (at + 8 < ends[level]) {
          const i64 soon = layout.offsets[units[at + 4]];
          __builtin_prefetch(layout.offsets + units[at + 8]);
          __builtin_prefetch(weights + soon);
          for (i64 factor = own_factor; factor < layout.n_factors; ++factor)
            __builtin_prefetch(layout.levels + factor * n + soon);
        }
        const i64 first = layout.offsets[units[at]], last = layout.offsets[units[at] + 1];
        double mass = 0, inside = 0;
        for (i64 i = first; i < last; ++i) {
          mass += weights[i];
          inside += weights[i] * (own[i] == level);
        }
        const double share = mass > std::numeric_limits<double>::min() ? inside / mass : 0;
        for (i64 factor = own_factor; factor < layout.n_factors; ++factor)
          for (i64 i = first; i < last; ++i) {
            const std::int32_t other = layout.levels[factor * n + i];
            sums[other] += weights[i] * ((own[i] == level) - share);
            if (!seen[other]) seen[other] = 1, touched.push_back(other);
          }
      }
      const i64 upper = std::count_if(touched.begin(), touched.end(),
                                      [&](std::int32_t other) { return other >= level; });
      i64 slot = count.fetch_add(upper);
      const bool fits = slot + upper <= a.capacity;
      for (const std::int32_t other : touched) {
        if (fits && other >= level) {
          a.rows.at<std::int32_t>(0)[slot] = level;
          a.columns.at<std::int32_t>(0)[slot] = other;
          a.values.at<double>(0)[slot++] = sums[other];
        }
        sums[other] = seen[other] = 0;
      }
      touched.clear();
    }
  });
  *a.count.at<i64>(0) = count;
}
