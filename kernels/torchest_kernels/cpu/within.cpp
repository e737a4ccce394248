// Centring within units and the sums that follow from it. Defined by within.py.
#include "common.h"

namespace {

// Tables of more vectors than this miss the cache, so their entries are fetched rows ahead.
constexpr i64 CACHED_VECS = 4096, AHEAD = 16;

struct Arguments {
  Layout layout;
  Plan plan;
  i64 n_columns, has_gram, has_level_sums;
  Array columns, last, weights, table;  // The table is [members, levels, padded columns].
  Array out, means, mass;
  Array sums;  // For each part: squares, between squares, the Gram matrix, the level sums.
};

// Up to three vectors of columns, from vector `first`, of one tile. A row stays in registers.
// With FACTORS below zero, the number of other factors is not known until run time.
template <class T, i64 COUNT, i64 FACTORS>
struct Strip {
  const T* columns[LANES * COUNT];
  const std::int32_t* levels;
  const Vec* table;
  Vec *tile, *weighted, *level_sums;
  const double* weight;
  i64 n, width, runtime_factors, prefetch_until;
  bool has_columns, keeps_rows;

  i64 factors() const { return FACTORS < 0 ? runtime_factors : FACTORS; }

  // Fill rows [from, to) of the tile, and add them with their weights to `total`.
  [[gnu::always_inline]] void load(i64 from, i64 to, Vec* total, double& mass) const {
    for (i64 i = from; i < to; ++i) {
      Vec row[COUNT] = {};
      for (i64 v = 0; has_columns && v < COUNT; ++v) {
        const T* const* c = columns + LANES * v;
        row[v] = Vec{c[0][i], c[1][i], c[2][i], c[3][i]};
      }
      for (i64 factor = 0; table && factor < factors(); ++factor) {
        const Vec* entry = table + levels[factor * n + i] * width;
        for (i64 v = 0; v < COUNT; ++v) row[v] += entry[v];
      }
      for (i64 factor = 0; i < prefetch_until && factor < factors(); ++factor) {
        const i64 soon = levels[factor * n + i + AHEAD] * width;
        if (table) __builtin_prefetch(table + soon);
        if (level_sums) __builtin_prefetch(level_sums + soon, 1);
      }
      const double w = weight[i];
      mass += w;
      for (i64 v = 0; v < COUNT; ++v) {
        tile[i * width + v] = row[v];
        total[v] += w * row[v];
      }
    }
  }

  [[gnu::always_inline]] void center(i64 from, i64 to, const Vec* mean, Vec* squares) const {
    for (i64 i = from; i < to; ++i) {
      const double w = weight[i];
      Vec row[COUNT], scaled[COUNT];
      for (i64 v = 0; v < COUNT; ++v) {
        row[v] = tile[i * width + v] - mean[v];
        scaled[v] = w * row[v];
        squares[v] += scaled[v] * row[v];
      }
      for (i64 v = 0; keeps_rows && v < COUNT; ++v) {
        tile[i * width + v] = row[v];
        weighted[i * width + v] = scaled[v];
      }
      for (i64 factor = 0; level_sums && factor < factors(); ++factor) {
        Vec* entry = level_sums + levels[factor * n + i] * width;
        for (i64 v = 0; v < COUNT; ++v) entry[v] += scaled[v];
      }
    }
  }
};

// What to do with a tile: it holds whole units, or a piece of a long unit on one of two visits.
enum class Visit { UNITS, SUM, CENTER };

// One part of one member.
template <class T, i64 FACTORS>
class Pass {
 public:
  Pass(const Arguments& arguments, i64 member, i64 part)
      : a(arguments),
        member(member),
        width((a.n_columns + LANES - 1) / LANES),
        scratch((2 * TILE + 1) * width),
        tile(scratch.data()),
        weighted(tile + TILE * width),
        long_mean(weighted + TILE * width),
        squares(reinterpret_cast<Vec*>(a.sums.at<double>(member, part))),
        between(squares + width),
        gram(between + width),
        level_sums(gram + (a.has_gram ? LANES * width * width : 0)) {
    std::fill_n(weight, TILE, 1.0);
  }

  void run(i64 first, i64 last) {
    if (!a.layout.n_units) return stream(Visit::CENTER, first, last);
    const i64* offsets = a.layout.offsets;
    for (i64 unit = first, end; unit < last; unit = end) {
      end = a.layout.run_end(unit, last);
      if (offsets[end] - offsets[unit] <= TILE) {
        visit(Visit::UNITS, offsets[unit], offsets[end] - offsets[unit], unit, end);
        continue;
      }
      long_mass = 0;
      for (i64 v = 0; v < width; ++v) long_mean[v] = splat(0);
      stream(Visit::SUM, offsets[unit], offsets[end]);
      for (i64 v = 0; v < width; ++v) finish_mean<1>(unit, v, long_mean + v, long_mass);
      stream(Visit::CENTER, offsets[unit], offsets[end]);
    }
  }

 private:
  const Arguments& a;
  const i64 member, width;
  Vecs scratch;
  Vec *tile, *weighted, *long_mean, *squares, *between, *gram, *level_sums;
  double weight[TILE], long_mass = 0;

  void stream(Visit kind, i64 first, i64 last) {
    for (i64 row = first; row < last; row += TILE) visit(kind, row, std::min(TILE, last - row), 0, 0);
  }

  void visit(Visit kind, i64 row, i64 rows, i64 first_unit, i64 last_unit) {
    if (const T* given = a.weights.at<T>(member)) std::copy_n(given + row, rows, weight);
    for (i64 v = 0; v < width; v += 3) {
      if (width - v >= 3) visit_strip<3>(kind, v, row, rows, first_unit, last_unit);
      if (width - v == 2) visit_strip<2>(kind, v, row, rows, first_unit, last_unit);
      if (width - v == 1) visit_strip<1>(kind, v, row, rows, first_unit, last_unit);
    }
    if (kind == Visit::SUM) return;
    for (i64 j = 0; a.out.data && j < a.n_columns; ++j) {
      T* __restrict out = a.out.at<T>(member, j) + row;
      const double* __restrict from = reinterpret_cast<const double*>(tile) + j;
      for (i64 i = 0; i < rows; ++i) out[i] = from[i * LANES * width];
    }
    for (i64 u = 0; a.has_gram && u < width; ++u)
      for (i64 v = u; v < width; v += 3) {
        if (width - v >= 3) gram_block<3>(u, v, rows);
        if (width - v == 2) gram_block<2>(u, v, rows);
        if (width - v == 1) gram_block<1>(u, v, rows);
      }
  }

  const T* source(i64 column, i64 row) const {
    static const T zeros[TILE] = {};
    const bool is_last = a.last.data && column == a.n_columns - 1;
    if (column >= a.n_columns || !(is_last || a.columns.data)) return zeros;
    return (is_last ? a.last.at<T>(member) : a.columns.at<T>(member, column)) + row;
  }

  template <i64 COUNT>
  void visit_strip(Visit kind, i64 first, i64 row, i64 rows, i64 first_unit, i64 last_unit) {
    const Vec* table = reinterpret_cast<const Vec*>(a.table.at<double>(member));
    Strip<T, COUNT, FACTORS> strip{{},
                                   a.layout.levels ? a.layout.levels + row : nullptr,
                                   table ? table + first : nullptr,
                                   tile + first,
                                   weighted + first,
                                   a.has_level_sums ? level_sums + first : nullptr,
                                   weight,
                                   a.layout.n,
                                   width,
                                   a.layout.n_factors,
                                   a.layout.n_levels * width > CACHED_VECS ? a.layout.n - row - AHEAD : 0,
                                   a.columns.data || a.last.data,
                                   a.has_gram || a.out.data};
    for (i64 j = 0; j < LANES * COUNT; ++j) strip.columns[j] = source(LANES * first + j, row);

    Vec own_squares[COUNT] = {};
    if (kind != Visit::UNITS) {
      Vec total[COUNT] = {};
      double mass = 0;
      strip.load(0, rows, total, mass);
      for (i64 v = 0; kind == Visit::SUM && v < COUNT; ++v) long_mean[first + v] += total[v];
      if (kind == Visit::SUM && !first) long_mass += mass;
      if (kind == Visit::CENTER) strip.center(0, rows, long_mean + first, own_squares);
    }
    for (i64 unit = first_unit; unit < last_unit; ++unit) {
      const i64 from = a.layout.offsets[unit] - row, to = a.layout.offsets[unit + 1] - row;
      Vec mean[COUNT] = {};
      double mass = 0;
      strip.load(from, to, mean, mass);
      finish_mean<COUNT>(unit, first, mean, mass);
      strip.center(from, to, mean, own_squares);
    }
    for (i64 v = 0; v < COUNT; ++v) squares[first + v] += own_squares[v];
  }

  template <i64 COUNT>
  [[gnu::always_inline]] void finish_mean(i64 unit, i64 first, Vec* mean, double mass) {
    const double inverse = mass > std::numeric_limits<double>::min() ? 1 / mass : 0;
    double scalars[LANES * COUNT];
    for (i64 v = 0; v < COUNT; ++v) {
      const Vec value = mean[v] *= inverse;
      between[first + v] += mass * value * value;
      std::memcpy(scalars + LANES * v, &value, sizeof value);
    }
    if (!a.means.data) return;
    a.mass.at<double>(member)[unit] = mass;
    double* means = a.means.at<double>(member, LANES * first) + unit;
    for (i64 j = 0; j < std::min(LANES * COUNT, a.n_columns - LANES * first); ++j)
      means[j * a.means.column_stride] = scalars[j];
  }

  // Four rows of the upper triangle by COUNT vectors, summed in registers.
  template <i64 COUNT>
  void gram_block(i64 u, i64 v, i64 rows) {
    Vec total[LANES][COUNT] = {};
    for (i64 i = 0; i < rows; ++i) {
      const double* left = reinterpret_cast<const double*>(weighted + i * width + u);
#pragma GCC unroll 4
      for (i64 lane = 0; lane < LANES; ++lane)
#pragma GCC unroll 3
        for (i64 c = 0; c < COUNT; ++c) total[lane][c] += left[lane] * tile[i * width + v + c];
    }
    for (i64 lane = 0; lane < LANES; ++lane)
      for (i64 c = 0; c < COUNT; ++c) gram[(LANES * u + lane) * width + v + c] += total[lane][c];
  }
};

template <class T>
void run_part(const Arguments& a, i64 member, i64 part) {
  const i64 first = a.layout.part_start(part, a.plan.parts);
  const i64 last = a.layout.part_start(part + 1, a.plan.parts);
  switch (a.layout.n_factors) {
    case 0: return Pass<T, 0>(a, member, part).run(first, last);
    case 1: return Pass<T, 1>(a, member, part).run(first, last);
    case 2: return Pass<T, 2>(a, member, part).run(first, last);
    default: return Pass<T, -1>(a, member, part).run(first, last);
  }
}

}  // namespace

EXPORT void within(const Arguments* arguments) {
  run_parts(*arguments, run_part<double>, run_part<float>);
}
