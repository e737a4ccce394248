// The sparse matrix of the other effects once the units are eliminated. Defined by schur.py.
#include <sys/mman.h>

#include <atomic>
#include <memory>
#include <new>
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

constexpr std::size_t HUGE_PAGE = 2 << 20;

struct Release {
  void operator()(void* memory) const { operator delete(memory, std::align_val_t(HUGE_PAGE)); }
};

// Uninitialised memory on huge pages where there are any: small ones cost more to touch than to use.
template <class T>
std::unique_ptr<T[], Release> scratch(i64 size) {
  const std::size_t bytes = (size * sizeof(T) / HUGE_PAGE + 1) * HUGE_PAGE;
  void* memory = operator new(bytes, std::align_val_t(HUGE_PAGE));
#ifdef MADV_HUGEPAGE
  if (bytes > HUGE_PAGE) madvise(memory, bytes, MADV_HUGEPAGE);
#endif
  return std::unique_ptr<T[], Release>(static_cast<T*>(memory));
}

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
  // Each level's distinct units, and the share of the unit's weight that lies in the level.
  const auto units = scratch<std::int32_t>(starts.back());
  const auto shares = scratch<double>(starts.back());
  std::vector<std::int32_t> factor_of(size);
  run_tasks(layout.n_factors, a.plan.threads, [&](i64 factor) {
    for (i64 unit = 0; unit < layout.n_units; ++unit) {
      const i64 first = layout.offsets[unit], last = layout.offsets[unit + 1];
      const double mass = std::accumulate(weights + first, weights + last, 0.0);
      const double inverse = mass > std::numeric_limits<double>::min() ? 1 / mass : 0;
      for (i64 i = first; i < last; ++i) {
        const i64 level = layout.levels[factor * n + i];
        i64& end = ends[level];
        if (end == starts[level]) factor_of[level] = factor;
        if (end == starts[level] || units[end - 1] != unit) units[end] = unit, shares[end++] = 0;
        shares[end - 1] += weights[i] * inverse;
      }
    }
  });

  std::atomic<i64> count{0};
  run_tasks(a.plan.parts, a.plan.threads, [&](i64 part) {
    std::vector<double> sums(size);
    std::vector<std::int32_t> touched(size), stamps(size, -1);
    // Neighbouring levels share units, so a part takes runs of them while those are cached.
    const i64 run = std::clamp<i64>(size / (4 * a.plan.parts), 1, 64);
    for (i64 level = 0; level < size && count <= a.capacity; ++level) {
      if (level / run % a.plan.parts != part) continue;
      const i64 own_factor = factor_of[level];
      i64 n_touched = 0;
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
        const double centred[2] = {-shares[at], 1 - shares[at]};
        for (i64 factor = own_factor; factor < layout.n_factors; ++factor) {
          const std::int32_t* others = layout.levels + factor * n;
          for (i64 i = first; i < last; ++i) {
            const std::int32_t other = others[i];
            sums[other] += weights[i] * centred[own[i] == level];
            if (__builtin_expect(stamps[other] != level, 0)) {
              stamps[other] = level;
              touched[n_touched++] = other;
            }
          }
        }
      }
      const i64 upper = std::count_if(touched.begin(), touched.begin() + n_touched,
                                      [&](std::int32_t other) { return other >= level; });
      i64 slot = count.fetch_add(upper);
      const bool fits = slot + upper <= a.capacity;
      for (i64 j = 0; j < n_touched; ++j) {
        const std::int32_t other = touched[j];
        if (fits && other >= level) {
          a.rows.at<std::int32_t>(0)[slot] = level;
          a.columns.at<std::int32_t>(0)[slot] = other;
          a.values.at<double>(0)[slot++] = sums[other];
        }
        sums[other] = 0;
      }
    }
  });
  *a.count.at<i64>(0) = count;
}
