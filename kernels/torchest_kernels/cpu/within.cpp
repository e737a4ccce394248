// Centring within units and the sums that follow from it. Defined by within.py.
#include "common.h"

namespace {

struct Arguments {
  Layout layout;
  Plan plan;
  i64 n_columns, has_gram, has_level_sums;
  Array columns, last, weights, table;  // The table is [members, levels, padded columns].
  Array out, means, mass;
  Array sums;  // For each part: squares, between squares, the Gram matrix, the level sums.
};

// One part of one member. A tile is held row by row, so every loop runs across the columns.
template <class T, i64 FIXED_WIDTH>
class Pass {
 public:
  Pass(const Arguments& arguments, i64 member, i64 part)
      : a(arguments),
        member(member),
        runtime_width((a.n_columns + LANES - 1) / LANES),
        scratch((2 * TILE + 1) * runtime_width),
        tile(scratch.data()),
        weighted(tile + TILE * width()),
        mean(weighted + TILE * width()),
        squares(reinterpret_cast<Vec*>(a.sums.at<double>(member, part))),
        between(squares + width()),
        gram(between + width()),
        level_sums(gram + (a.has_gram ? LANES * width() * width() : 0)) {}

  void run(i64 first, i64 last) {
    if (!a.layout.n_units) {
      for (i64 row = first; row < last; row += TILE) {
        load(row, std::min(TILE, last - row));
        accumulate(row, std::min(TILE, last - row));
      }
      return;
    }
    const i64* offsets = a.layout.offsets;
    for (i64 unit = first; unit < last;) {
      const i64 end = a.layout.run_end(unit, last), row = offsets[unit];
      if (offsets[end] - row > TILE) {
        long_unit(unit++);
        continue;
      }
      load(row, offsets[end] - row);
      for (; unit < end; ++unit) {
        const i64 from = offsets[unit] - row, to = offsets[unit + 1] - row;
        for (i64 v = 0; v < width(); ++v) mean[v] = splat(0);
        finish_mean(unit, add_to_mean(from, to));
        subtract_mean(from, to);
      }
      accumulate(row, offsets[end] - row);
    }
  }

 private:
  const Arguments& a;
  const i64 member, runtime_width;
  Vecs scratch;
  Vec *__restrict tile, *__restrict weighted, *__restrict mean;
  Vec *__restrict squares, *__restrict between, *__restrict gram, *__restrict level_sums;
  double weight[TILE];

  i64 width() const { return FIXED_WIDTH ? FIXED_WIDTH : runtime_width; }

  void long_unit(i64 unit) {
    const i64 first = a.layout.offsets[unit], last = a.layout.offsets[unit + 1];
    double mass = 0;
    for (i64 v = 0; v < width(); ++v) mean[v] = splat(0);
    for (i64 row = first; row < last; row += TILE) {
      load(row, std::min(TILE, last - row));
      mass += add_to_mean(0, std::min(TILE, last - row));
    }
    finish_mean(unit, mass);
    for (i64 row = first; row < last; row += TILE) {
      const i64 rows = std::min(TILE, last - row);
      load(row, rows);
      subtract_mean(0, rows);
      accumulate(row, rows);
    }
  }

  const T* source(i64 column, i64 row) const {
    static const T zeros[TILE] = {};
    const bool is_last = a.last.data && column == a.n_columns - 1;
    if (column >= a.n_columns || !(is_last || a.columns.data)) return zeros;
    return (is_last ? a.last.at<T>(member) : a.columns.at<T>(member, column)) + row;
  }

  void load(i64 row, i64 rows) {
    const T* given = a.weights.at<T>(member);
    for (i64 i = 0; i < rows; ++i) weight[i] = given ? given[row + i] : 1;
    const bool has_columns = a.columns.data || a.last.data;
    for (i64 v = 0; has_columns && v < width(); ++v) {
      const T *c0 = source(LANES * v, row), *c1 = source(LANES * v + 1, row);
      const T *c2 = source(LANES * v + 2, row), *c3 = source(LANES * v + 3, row);
      for (i64 i = 0; i < rows; ++i) tile[i * width() + v] = Vec{c0[i], c1[i], c2[i], c3[i]};
    }
    const Vec* table = reinterpret_cast<const Vec*>(a.table.at<double>(member));
    for (i64 factor = 0; table && factor < a.layout.n_factors; ++factor) {
      const std::int32_t* levels = a.layout.levels + factor * a.layout.n + row;
      const bool adds = has_columns || factor;
      for (i64 i = 0; i < rows; ++i) {
        const Vec* entry = table + levels[i] * width();
        for (i64 v = 0; v < width(); ++v)
          tile[i * width() + v] = adds ? tile[i * width() + v] + entry[v] : entry[v];
      }
    }
  }

  double add_to_mean(i64 from, i64 to) {
    double mass = 0;
    for (i64 i = from; i < to; ++i) mass += weight[i];
    for (i64 v = 0; v < width(); ++v) {
      Vec total = mean[v];
      for (i64 i = from; i < to; ++i) total += weight[i] * tile[i * width() + v];
      mean[v] = total;
    }
    return mass;
  }

  void finish_mean(i64 unit, double mass) {
    const double inverse = mass > std::numeric_limits<double>::min() ? 1 / mass : 0;
    for (i64 v = 0; v < width(); ++v) {
      mean[v] *= inverse;
      between[v] += mass * mean[v] * mean[v];
    }
    if (!a.means.data) return;
    a.mass.at<double>(member)[unit] = mass;
    for (i64 j = 0; j < a.n_columns; ++j)
      a.means.at<double>(member, j)[unit] = mean[j / LANES][j % LANES];
  }

  void subtract_mean(i64 from, i64 to) {
    for (i64 v = 0; v < width(); ++v) {
      const Vec centre = mean[v];
      for (i64 i = from; i < to; ++i) tile[i * width() + v] -= centre;
    }
  }

  void accumulate(i64 row, i64 rows) {
    for (i64 j = 0; a.out.data && j < a.n_columns; ++j) {
      T* out = a.out.at<T>(member, j) + row;
      for (i64 i = 0; i < rows; ++i) out[i] = tile[i * width() + j / LANES][j % LANES];
    }
    for (i64 v = 0; v < width(); ++v) {
      Vec total = splat(0);
      for (i64 i = 0; i < rows; ++i) {
        weighted[i * width() + v] = weight[i] * tile[i * width() + v];
        total += weighted[i * width() + v] * tile[i * width() + v];
      }
      squares[v] += total;
    }
    for (i64 factor = 0; a.has_level_sums && factor < a.layout.n_factors; ++factor) {
      const std::int32_t* levels = a.layout.levels + factor * a.layout.n + row;
      for (i64 i = 0; i < rows; ++i) {
        Vec* entry = level_sums + levels[i] * width();
        for (i64 v = 0; v < width(); ++v) entry[v] += weighted[i * width() + v];
      }
    }
    for (i64 u = 0; a.has_gram && u < width(); ++u) {
      i64 v = u;
      for (; v + 3 <= width(); v += 3) gram_block<3>(u, v, rows);
      if (width() - v == 2) gram_block<2>(u, v, rows);
      if (width() - v == 1) gram_block<1>(u, v, rows);
    }
  }

  // Four rows of the upper triangle by COUNT vectors, summed in registers.
  template <i64 COUNT>
  void gram_block(i64 u, i64 v, i64 rows) {
    Vec total[LANES][COUNT] = {};
    for (i64 i = 0; i < rows; ++i) {
      const double* left = reinterpret_cast<const double*>(weighted + i * width() + u);
      for (i64 lane = 0; lane < LANES; ++lane)
        for (i64 c = 0; c < COUNT; ++c) total[lane][c] += left[lane] * tile[i * width() + v + c];
    }
    for (i64 lane = 0; lane < LANES; ++lane)
      for (i64 c = 0; c < COUNT; ++c) gram[(LANES * u + lane) * width() + v + c] += total[lane][c];
  }
};

template <class T>
void run_part(const Arguments& a, i64 member, i64 part) {
  const i64 first = a.layout.part_start(part, a.plan.parts);
  const i64 last = a.layout.part_start(part + 1, a.plan.parts);
  switch ((a.n_columns + LANES - 1) / LANES) {
    case 1: return Pass<T, 1>(a, member, part).run(first, last);
    case 2: return Pass<T, 2>(a, member, part).run(first, last);
    case 3: return Pass<T, 3>(a, member, part).run(first, last);
    default: return Pass<T, 0>(a, member, part).run(first, last);
  }
}

}  // namespace

EXPORT void within(const Arguments* arguments) {
  const Arguments& a = *arguments;
  run_tasks(a.plan.members * a.plan.parts, a.plan.threads, [&](i64 task) {
    (a.plan.is_double ? run_part<double> : run_part<float>)(a, task / a.plan.parts,
                                                            task % a.plan.parts);
  });
}
