// The Gram matrix of some columns of L from moments, and its adjoint. gram.py derives the formula.
#pragma once

#include "common.h"

constexpr std::int32_t PATH_END = INT32_MAX;
constexpr int NODE_BITS = 16, NODE_MASK = (1 << NODE_BITS) - 1;

struct Gram {
    const std::int32_t* parent_row;   // size: each point's row of `children`
    const std::int32_t* children;     // rows x (dim + 1): the first child in each dimension, and the end
    const std::int32_t* paths;        // batch x rank x depth, each closed by PATH_END
    const double* moments;            // batch x size
    const double* products;           // batch x dim x nodes x nodes x width
    double* matrix;                   // batch x rank x rank: its lower triangle is written, or read by the adjoint
    double *by_moments, *by_products; // threads x the shapes above, zeroed; null unless this is the adjoint
    Index batch, rank, depth, size, dim, nodes, width;
};

// Follows two paths down the tree from `point`. Where both move in one dimension, it branches along that fibre.
template <bool Adjoint>
static double walk(const Gram& g, const std::int32_t* one, const std::int32_t* other, Index point, double weight) {
    while (*one != PATH_END || *other != PATH_END) {
        const Index axis = (*one < *other ? *one : *other) >> NODE_BITS;
        const Index a = *one >> NODE_BITS == axis ? *one++ & NODE_MASK : 0;
        const Index b = *other >> NODE_BITS == axis ? *other++ & NODE_MASK : 0;
        const std::int32_t* children = g.children + g.parent_row[point] * (g.dim + 1) + axis;
        const Index lowest = a > b ? a : b, highest = children[1] - children[0], before = children[0] - 1;
        if (lowest > highest) return 0;
        if (!a || !b) {
            point = before + lowest;
            continue;
        }
        const Index start = ((axis * g.nodes + a) * g.nodes + b) * g.width;
        const bool is_last = *one == PATH_END && *other == PATH_END;
        double total = 0;
        for (Index node = lowest; node <= highest; ++node) {
            const double product = g.products[start + node];
            const double below =
                is_last ? g.moments[before + node] : walk<Adjoint>(g, one, other, before + node, weight * product);
            total += product * below;
            if (Adjoint) g.by_products[start + node] += weight * below;
            if (Adjoint && is_last) g.by_moments[before + node] += weight * product;
        }
        return total;
    }
    if (Adjoint) g.by_moments[point] += weight;
    return g.moments[point];
}

static void gram(const Gram& all, int threads) {
    const Index table = all.dim * all.nodes * all.nodes * all.width;
    in_parallel(threads, [&](Worker worker) {
        // Rows of a triangle grow, so they are dealt out in turn.
        for (Index job = worker.number; job < all.batch * all.rank; job += worker.count) {
            const Index member = job / all.rank, row = job % all.rank, copy = worker.number * all.batch + member;
            Gram g = all;
            g.moments += member * g.size;
            g.products += member * table;
            const std::int32_t *paths = g.paths + member * g.rank * g.depth, *own = paths + row * g.depth;
            double* entries = g.matrix + job * g.rank;
            if (g.by_moments) {
                g.by_moments += copy * g.size;
                g.by_products += copy * table;
                for (Index column = 0; column <= row; ++column)
                    walk<true>(g, own, paths + column * g.depth, 0, (column < row ? 2 : 1) * entries[column]);
            } else {
                for (Index column = 0; column < g.rank; ++column)
                    entries[column] = column <= row ? walk<false>(g, own, paths + column * g.depth, 0, 0) : 0;
            }
        }
    });
}
