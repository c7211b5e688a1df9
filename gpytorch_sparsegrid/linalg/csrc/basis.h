// The basis sum by Horner's rule on the index set's tree. Test points ride in the vector lanes.
#pragma once

#include "common.h"

constexpr int POINTS = 32;  // in each pass over the tree

struct BasisSum {
    const std::int32_t* first_child;  // size + 1: each point's children end where the next one's begin
    const std::int32_t* factor;       // size: the row of the ratios that a point has and its parent lacks
    const double* coefficients;       // batch x size x columns
    const double* ratios;             // batch x factors x points
    double* output;                   // batch x columns x points
    double* scratch;                  // threads x factors x POINTS
    Index batch, size, columns, factors, points;
};

FOR_EACH_CPU static void subtree_sum(const BasisSum& s, const double* coefficients, const double* ratios,
                                     std::int32_t point, double* out);

// out = the point's coefficient + the sum over its children of their ratio times their own such sum.
template <int Lanes>
INLINE void sum_children(const BasisSum& s, const double* coefficients, const double* ratios, std::int32_t point,
                         double* out) {
    using P = Pack<Lanes>;
    constexpr int PACKS = POINTS / Lanes;
    const std::int32_t *first_child = s.first_child, *factor = s.factor;
    const Index columns = s.columns;
    typename P::type total[PACKS];
    for (int pack = 0; pack < PACKS; ++pack) total[pack] = typename P::type{} + coefficients[point * columns];
    for (std::int32_t child = first_child[point], end = first_child[point + 1]; child < end; ++child) {
        const double* ratio = ratios + Index(factor[child]) * POINTS;
        if (first_child[child] == first_child[child + 1]) {
            const double coefficient = coefficients[child * columns];
            for (int pack = 0; pack < PACKS; ++pack) total[pack] += coefficient * P::at(ratio + Lanes * pack);
        } else {
            alignas(64) double below[POINTS];
            subtree_sum(s, coefficients, ratios, child, below);
            for (int pack = 0; pack < PACKS; ++pack)
                total[pack] += P::at(below + Lanes * pack) * P::at(ratio + Lanes * pack);
        }
    }
    for (int pack = 0; pack < PACKS; ++pack) P::at(out + Lanes * pack) = total[pack];
}

FOR_EACH_CPU static void subtree_sum(const BasisSum& s, const double* coefficients, const double* ratios,
                                     std::int32_t point, double* out) {
    if (EIGHT_LANES) return sum_children<8>(s, coefficients, ratios, point, out);
    sum_children<4>(s, coefficients, ratios, point, out);
}

static void basis_sum(const BasisSum& s, int threads) {
    const Index passes = (s.points + POINTS - 1) / POINTS, jobs = s.batch * passes * s.columns;
    in_parallel(threads, [&](Worker worker) {
        double* ratios = s.scratch + worker.number * s.factors * POINTS;
        for (Index job = worker.begin(jobs); job < worker.end(jobs); ++job) {
            const Index column = job % s.columns, first = job / s.columns % passes * POINTS;
            const Index member = job / s.columns / passes, count = s.points - first < POINTS ? s.points - first : POINTS;
            if (!column || job == worker.begin(jobs))
                for (Index row = 0; row < s.factors; ++row)
                    for (Index lane = 0; lane < POINTS; ++lane)
                        ratios[row * POINTS + lane] =
                            lane < count ? s.ratios[(member * s.factors + row) * s.points + first + lane] : 0;
            alignas(64) double sums[POINTS];
            subtree_sum(s, s.coefficients + member * s.size * s.columns + column, ratios, 0, sums);
            std::memcpy(s.output + (member * s.columns + column) * s.points + first, sums, sizeof(double) * count);
        }
    });
}
