// A sum of products of piecewise polynomials, which is what a frozen surrogate is. Points ride in the vector lanes.
#pragma once

#include <cmath>
#include <initializer_list>

#include "common.h"

constexpr int ORDER = 8, LANES = 8;  // the coefficients of a polynomial, and the points of a pass

struct Products {
    const double* edges;         // dim x slots: where each input's panels begin, the last one's end, and then infinity
    const Index* first_panel;    // dim + 1
    const double* polynomials;   // ORDER x panels x groups x functions, the highest power first
    const Index* pairs;          // 2 x nodes: the two earlier values that each further one multiplies
    const Index* terms;          // count: the values that are summed
    const double* coefficients;  // groups x count x columns
    const double* x;             // points x dim
    double* output;              // points x groups x columns
    double* scratch;             // threads x (LANES x (dim x functions + nodes) + functions)
    Index dim, slots, groups, functions, nodes, count, columns, points;
};

FOR_EACH_CPU static void products_pass(const Products& p, Index first, Index group, double* values) {
    using P = Pack<LANES / 2>;  // in halves, which fit the registers of any processor with AVX
    const Index lanes = p.points - first < LANES ? p.points - first : LANES, leaves = p.dim * p.functions;
    const Index functions = p.functions, power = p.first_panel[p.dim] * p.groups * functions;
    double* __restrict row = values + LANES * (leaves + p.nodes);
    if (lanes < LANES) std::memset(values, 0, sizeof(double) * LANES * leaves);
    for (Index axis = 0; axis < p.dim; ++axis) {
        const double* edges = p.edges + axis * p.slots;
        const Index panels = p.first_panel[axis + 1] - p.first_panel[axis];
        for (Index lane = 0; lane < lanes; ++lane) {
            const double x = p.x[(first + lane) * p.dim + axis];
            Index panel = 0;
            for (Index step = p.slots / 2; step; step /= 2) panel += step * (x >= edges[panel + step]);
            panel = panel < panels ? panel : panels - 1;
            const double low = edges[panel], high = edges[panel + 1];
            const double t = x >= low && x <= high ? ((x - low) - (high - x)) / (high - low) : NAN;
            const double* __restrict own = p.polynomials + ((p.first_panel[axis] + panel) * p.groups + group) * functions;
            for (Index function = 0; function < functions; ++function) {
                double value = own[function];
                for (int order = 1; order < ORDER; ++order) value = value * t + own[order * power + function];
                row[function] = value;
            }
            for (Index function = 0; function < functions; ++function)
                values[(axis * functions + function) * LANES + lane] = row[function];
        }
    }
    for (Index node = 0; node < p.nodes; ++node)
        for (int half : {0, LANES / 2})
            P::at(values + (leaves + node) * LANES + half) =
                P::at(values + p.pairs[node] * LANES + half) * P::at(values + p.pairs[p.nodes + node] * LANES + half);
    for (Index column = 0; column < p.columns; ++column) {
        const double* coefficients = p.coefficients + group * p.count * p.columns + column;
        P::type low{}, high{};
        for (Index term = 0; term < p.count; ++term) {
            low += coefficients[term * p.columns] * P::at(values + p.terms[term] * LANES);
            high += coefficients[term * p.columns] * P::at(values + p.terms[term] * LANES + LANES / 2);
        }
        double total[LANES];
        P::at(total) = low;
        P::at(total + LANES / 2) = high;
        for (Index lane = 0; lane < lanes; ++lane)
            p.output[((first + lane) * p.groups + group) * p.columns + column] = total[lane];
    }
}

static void products(const Products& p, int threads) {
    const Index jobs = (p.points + LANES - 1) / LANES * p.groups;
    in_parallel(threads, [&](Worker worker) {
        double* values = p.scratch + worker.number * (LANES * (p.dim * p.functions + p.nodes) + p.functions);
        for (Index job = worker.begin(jobs); job < worker.end(jobs); ++job)
            products_pass(p, job / p.groups * LANES, job % p.groups, values);
    });
}
