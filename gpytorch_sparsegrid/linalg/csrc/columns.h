// Passes over whole vectors. PyTorch does not vectorise along rows of only a few columns.
#pragma once

#include "common.h"

// Sums x * y over the rows. Given factors, it first sets y = x_factor * x + y_factor * y, and then sums y * y.
struct Columns {
    const double* x;                     // batch x size x columns
    double* y;                           // the same
    const double *x_factor, *y_factor;   // batch x columns, or null
    double* sums;                        // threads x batch x columns, zeroed
    Index batch, size, columns;
};

constexpr Index RUN = 64;

// Rows lie end to end, so several short ones make one run of lanes, over which their factors repeat.
FOR_EACH_CPU static void column_block(const Columns& c, Index member, Index first, Index begin, Index end, double* sums) {
    const Index width = c.columns - first < RUN ? c.columns - first : RUN;
    const Index rows = c.columns <= RUN ? RUN / c.columns : 1;
    double a[RUN], b[RUN], totals[RUN] = {};
    for (Index lane = 0; c.x_factor && lane < rows * width; ++lane) {
        a[lane] = c.x_factor[member * c.columns + first + lane % width];
        b[lane] = c.y_factor[member * c.columns + first + lane % width];
    }
    for (Index row = begin; row < end; row += rows) {
        const Index lanes = (end - row < rows ? end - row : rows) * width, at = (member * c.size + row) * c.columns + first;
        const double* x = c.x + at;
        double* y = c.y + at;
        if (c.x_factor) {
#pragma omp simd
            for (Index lane = 0; lane < lanes; ++lane) {
                const double value = y[lane] = a[lane] * x[lane] + b[lane] * y[lane];
                totals[lane] += value * value;
            }
        } else {
#pragma omp simd
            for (Index lane = 0; lane < lanes; ++lane) totals[lane] += x[lane] * y[lane];
        }
    }
    for (Index lane = 0; lane < rows * width; ++lane) sums[member * c.columns + first + lane % width] += totals[lane];
}

static void columns(const Columns& c, int threads) {
    in_parallel(threads, [&](Worker worker) {
        for (Index member = 0; member < c.batch; ++member)
            for (Index first = 0; first < c.columns; first += RUN)
                column_block(c, member, first, worker.begin(c.size), worker.end(c.size),
                             c.sums + worker.number * c.batch * c.columns);
    });
}

// output[row] = input[order[row]]. PyTorch's own runs on one thread and into fresh memory.
struct Reorder {
    const std::int32_t* order;  // size
    const double* input;        // batch x size x columns
    double* output;             // the same
    Index batch, size, columns;
};

static void reorder(const Reorder& r, int threads) {
    in_parallel(threads, [&](Worker worker) {
        const Index begin = worker.begin(r.size), end = worker.end(r.size), columns = r.columns;
        for (Index member = 0; member < r.batch; ++member) {
            const double* input = r.input + member * r.size * columns;
            double* output = r.output + member * r.size * columns;
            if (columns == 1)
                for (Index row = begin; row < end; ++row) output[row] = input[r.order[row]];
            else
                for (Index row = begin; row < end; ++row)
                    std::memcpy(output + row * columns, input + r.order[row] * columns, sizeof(double) * columns);
        }
    });
}

// A sparse matrix, by compressed rows, times vectors. In PyTorch that takes three passes over them.
struct SparseProduct {
    const std::int32_t *starts, *sources;  // size + 1: where each row's entries begin; and their columns
    const double* weights;                 // of the entries
    const double* input;                   // any number of rows x columns
    double* output;                        // size x columns
    Index size, columns;
};

template <int Lanes>
INLINE void sparse_row(const SparseProduct& s, Index row, Index column) {
    typename Pack<Lanes>::type sum = {};
    for (Index entry = s.starts[row]; entry < s.starts[row + 1]; ++entry)
        sum += s.weights[entry] * Pack<Lanes>::at(s.input + s.sources[entry] * s.columns + column);
    Pack<Lanes>::at(s.output + row * s.columns + column) = sum;
}

FOR_EACH_CPU static void sparse_rows(const SparseProduct s, Index begin, Index end) {
    for (Index row = begin; row < end; ++row) {
        Index column = 0;
        for (; column + 4 <= s.columns; column += 4) sparse_row<4>(s, row, column);
        for (; column < s.columns; ++column) sparse_row<1>(s, row, column);
    }
}

static void sparse_product(const SparseProduct& s, int threads) {
    in_parallel(threads, [&](Worker worker) { sparse_rows(s, worker.begin(s.size), worker.end(s.size)); });
}
