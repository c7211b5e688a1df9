// Substitution with a sweep's matrix, point by point. substitution.py has the formula. Threads share the columns.
//
// A sweep changes a point's value once for each of its non-zero indices. Here those *stages* run as soon as the point
// is reached, and the values between them wait in `states` for the later points of their fibres.
#pragma once

#include "common.h"

constexpr int MOST_STAGES = 32;  // a point with more would have over 2^32 points below it
constexpr Index BLOCK = 4;       // the columns of one pass

struct Stage {
    std::int32_t row;    // of the factors: axis * width + node
    std::int32_t node;   // the point's place in the fibre
    std::int32_t fibre;  // where the fibre starts in `members`
    std::int32_t state;  // for the point's value before this stage; 0 if no point reads it
};

struct Substitution {
    const Index* starts;          // depths + 1: the first point with each number of stages
    const Stage* stages;          // those of each point in turn
    const std::int32_t* members;  // the states along each fibre
    const std::int32_t* finals;   // size: as Stage::state, for the value after the last stage
    const double* factors;        // batch x dim x width x width
    const double *feedback, *before, *after;  // batch x size
    const double* input;          // batch x size x columns
    double* output;               // the same
    double* states;               // threads x num_states x BLOCK
    Index transposed, depths, num_stages, num_states, batch, dim, width, size, columns;
};

// One member of the batch and one block of its columns.
struct Pass {
    const double *factors, *feedback, *before, *after, *input;
    double *output, *states;
    Index lanes;
};

using Block = Pack<BLOCK>;

INLINE void load(Block::type& values, const double* row, Index lanes) {
    if (lanes == BLOCK) values = Block::at(row);
    else values = Block::type{row[0], lanes > 1 ? row[1] : 0, lanes > 2 ? row[2] : 0, 0};
}

INLINE void store(const Block::type& values, double* row, Index lanes) {
    if (lanes == BLOCK) Block::at(row) = values;
    else for (Index lane = 0; lane < lanes; ++lane) row[lane] = values[lane];
}

// `Depth` is the layer's number of stages if that is small, so that their loops unroll, and otherwise -1.
template <int Depth>
INLINE void forward_layer(const Substitution& s, const Pass p, Index layer, const Stage* stages) {
    const Index depth = Depth < 0 ? layer : Depth, width = s.width, columns = s.columns;
    const std::int32_t *members = s.members, *finals = s.finals;
    for (Index point = s.starts[layer], end = s.starts[layer + 1]; point < end; ++point, stages += depth) {
        // Before each stage, the point's value is what the earlier points give plus its own unknown times a pivot.
        Block::type given[Depth < 0 ? MOST_STAGES : Depth + 1], sum = {}, own;
        double pivots[Depth < 0 ? MOST_STAGES : Depth + 1], pivot = 1;
#pragma GCC unroll 8
        for (Index stage = 0; stage < depth; ++stage) {
            const double* row = p.factors + stages[stage].row * width;
            const std::int32_t* fibre = members + stages[stage].fibre;
            const Index node = stages[stage].node;
            given[stage] = sum;
            pivots[stage] = pivot;
            Block::type others = row[0] * Block::at(p.states + fibre[0] * BLOCK);
            for (Index i = 1; i < node; ++i) others += row[i] * Block::at(p.states + fibre[i] * BLOCK);
            sum = row[node] * sum + others;
            pivot *= row[node];
        }
        load(own, p.input + point * columns, p.lanes);
        own = p.before[point] * own + p.feedback[point] * sum;
        store(p.after[point] * sum, p.output + point * columns, p.lanes);
#pragma GCC unroll 8
        for (Index stage = 0; stage < depth; ++stage)
            Block::at(p.states + stages[stage].state * BLOCK) = given[stage] + pivots[stage] * own;
        Block::at(p.states + finals[point] * BLOCK) = sum + pivot * own;
    }
}

// The same statements in reverse, with each read turned into an addition. `stages` starts past the layer's end.
template <int Depth>
INLINE void transposed_layer(const Substitution& s, const Pass p, Index layer, const Stage* stages) {
    const Index depth = Depth < 0 ? layer : Depth, width = s.width, columns = s.columns;
    const std::int32_t *members = s.members, *finals = s.finals;
    for (Index point = s.starts[layer + 1] - 1, first = s.starts[layer]; point >= first; --point) {
        stages -= depth;
        Block::type given[Depth < 0 ? MOST_STAGES : Depth + 1], own = {}, sum;
        const Block::type last = Block::at(p.states + finals[point] * BLOCK);
        double pivot = 1;
#pragma GCC unroll 8
        for (Index stage = 0; stage < depth; ++stage) {
            given[stage] = Block::at(p.states + stages[stage].state * BLOCK);
            own += pivot * given[stage];
            pivot *= p.factors[stages[stage].row * width + stages[stage].node];
        }
        own += pivot * last;
        load(sum, p.input + point * columns, p.lanes);
        sum = p.before[point] * sum + p.feedback[point] * own + last;
        store(p.after[point] * own, p.output + point * columns, p.lanes);
#pragma GCC unroll 8
        for (Index stage = depth - 1; stage >= 0; --stage) {
            const double* row = p.factors + stages[stage].row * width;
            const std::int32_t* fibre = members + stages[stage].fibre;
            const Index node = stages[stage].node;
            Block::at(p.states + fibre[0] * BLOCK) += row[0] * sum;
            for (Index i = 1; i < node; ++i) Block::at(p.states + fibre[i] * BLOCK) += row[i] * sum;
            sum = row[node] * sum + given[stage];
        }
    }
}

template <int Depth = 1>
INLINE void run_layer(const Substitution& s, const Pass& p, Index layer, const Stage* stages) {
    if (Depth < 0 || layer == Depth)
        return s.transposed ? transposed_layer<Depth>(s, p, layer, stages) : forward_layer<Depth>(s, p, layer, stages);
    if constexpr (Depth > 0) run_layer<Depth == 6 ? -1 : Depth + 1>(s, p, layer, stages);
}

FOR_EACH_CPU static void run_pass(const Substitution& s, const Pass& p) {
    if (s.transposed) std::memset(p.states, 0, sizeof(double) * s.num_states * BLOCK);
    const Stage* stages = s.stages + (s.transposed ? s.num_stages : 0);
    for (Index step = 0; step < s.depths; ++step) {
        const Index layer = s.transposed ? s.depths - 1 - step : step;
        run_layer(s, p, layer, stages);
        stages += (s.transposed ? -layer : layer) * (s.starts[layer + 1] - s.starts[layer]);
    }
}

static void substitution(const Substitution& s, int threads) {
    const Index blocks = (s.columns + BLOCK - 1) / BLOCK, jobs = s.batch * blocks;
    in_parallel(threads, [&](Worker worker) {
        for (Index job = worker.begin(jobs); job < worker.end(jobs); ++job) {
            const Index member = job / blocks, column = job % blocks * BLOCK;
            const Index rows = member * s.size, first = rows * s.columns + column;
            run_pass(s, {s.factors + member * s.dim * s.width * s.width, s.feedback + rows, s.before + rows,
                         s.after + rows, s.input + first, s.output + first,
                         s.states + worker.number * s.num_states * BLOCK,
                         s.columns - column < BLOCK ? s.columns - column : BLOCK});
        }
    });
}
