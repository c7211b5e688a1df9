// The sweep, in place and one dimension after another. Columns ride in the vector lanes.
#pragma once

#include "common.h"

// Fibres of one dimension and length, whose positions lie end to end in the table.
struct Group {
    Index axis, length, count, start;
};

enum Mode { FORWARD, FORWARD_RECORDED, TRANSPOSED, TRANSPOSED_WITH_GRADIENT };

struct Sweep {
    const Group* groups;
    const std::int32_t* positions;
    const double* factors;  // batch x dim x width x width
    const double* input;    // batch x size x columns
    const double* scale;    // batch x size, by which the input's rows are multiplied first; or null
    double* output;         // like the input, and may be the input
    double* record;         // batch x entries x columns: each fibre as the forward sweep found it
    double* gradient;       // threads x factors' shape, zeroed
    double* scratch;        // threads x 16 width
    Index mode, num_groups, entries, batch, dim, width, size, columns;
};

// Some fibres of one group, in `blocks` blocks of lanes.
struct Task {
    const std::int32_t *positions, *end;
    const double* factor;
    double *values, *record, *gradient, *scratch;
    Index length, width, columns, blocks;
};

// The whole fibre and its triangle stay in registers.
template <int Mode, int Lanes, int Length>
INLINE void short_fibres(const Task& task) {
    using P = Pack<Lanes>;
    typename P::type sums[Length][Length] = {};
    double a[Length][Length];
    for (int i = 1; i < Length; ++i)
        for (int j = 0; j <= i; ++j) a[i][j] = task.factor[i * task.width + j];
    const Index columns = task.columns, last = Lanes >= 4 ? Lanes * task.blocks : Lanes;
    double* const values = task.values;
    double* record = task.record;
    for (const std::int32_t *fibre = task.positions, *end = task.end; fibre < end; fibre += Length) {
        for (Index column = 0; column < last; column += Lanes) {
            typename P::type x[Length];
            double* rows[Length];
#pragma GCC unroll 8
            for (int i = 0; i < Length; ++i) x[i] = P::at(rows[i] = values + fibre[i] * columns + column);
#pragma GCC unroll 8
            for (int j = 0; j < Length; ++j) {
                if (Mode == FORWARD_RECORDED) P::at(record + j * columns + column) = x[j];
                if (Mode >= TRANSPOSED) {
                    typename P::type y = j ? a[j][j] * x[j] : x[0];
#pragma GCC unroll 8
                    for (int i = j + 1; i < Length; ++i) y += a[i][j] * x[i];
                    P::at(rows[j]) = y;
                } else if (j) {
                    typename P::type y = a[j][0] * x[0];
#pragma GCC unroll 8
                    for (int i = 1; i <= j; ++i) y += a[j][i] * x[i];
                    P::at(rows[j]) = y;
                }
                if (Mode == TRANSPOSED_WITH_GRADIENT) {
                    const typename P::type found = P::at(record + j * columns + column);
#pragma GCC unroll 8
                    for (int i = j ? j : 1; i < Length; ++i) sums[i][j] += x[i] * found;
                }
            }
        }
        if (Mode == FORWARD_RECORDED || Mode == TRANSPOSED_WITH_GRADIENT) record += Length * columns;
    }
    if (Mode == TRANSPOSED_WITH_GRADIENT)
        for (int i = 1; i < Length; ++i)
            for (int j = 0; j <= i; ++j) task.gradient[i * task.width + j] += P::sum(sums[i][j]);
}

template <int Lanes>
INLINE void dot(const double* row, const double* x, Index count, double* out) {
    using P = Pack<Lanes>;
    if constexpr (Lanes == 1) {  // one column leaves the lanes to the fibre itself
        double total = 0;
#pragma omp simd reduction(+ : total)
        for (Index j = 0; j < count; ++j) total += row[j] * x[j];
        *out = total;
    } else {
        typename P::type even = {}, odd = {};
        for (Index j = 0; j + 1 < count; j += 2) {
            even += row[j] * P::at(x + j * Lanes);
            odd += row[j + 1] * P::at(x + (j + 1) * Lanes);
        }
        if (count % 2) even += row[count - 1] * P::at(x + (count - 1) * Lanes);
        P::at(out) = even + odd;
    }
}

template <int Mode, int Lanes>
INLINE void long_fibres(const Task& task) {
    using P = Pack<Lanes>;
    const Index length = task.length, columns = task.columns;
    double *x = task.scratch, *y = x + length * Lanes;
    for (const std::int32_t* fibre = task.positions; fibre < task.end; fibre += length) {
        for (Index column = 0; column < Lanes * task.blocks; column += Lanes) {
            auto row = [&](Index i) { return task.values + fibre[i] * columns + column; };
            auto recorded = [&](Index i) { return task.record + (fibre - task.positions + i) * columns + column; };
            for (Index i = 0; i < length; ++i) P::at(x + i * Lanes) = P::at(row(i));
            if (Mode == FORWARD_RECORDED)
                for (Index i = 0; i < length; ++i) P::at(recorded(i)) = P::at(x + i * Lanes);
            if (Mode < TRANSPOSED) {
                for (Index i = 1; i < length; ++i) dot<Lanes>(task.factor + i * task.width, x, i + 1, row(i));
                continue;
            }
            P::at(y) = P::at(x);
            for (Index i = 1; i < length; ++i) {
                const double* a = task.factor + i * task.width;
                const typename P::type value = P::at(x + i * Lanes);
                for (Index j = 0; j < i; ++j) P::at(y + j * Lanes) += a[j] * value;
                P::at(y + i * Lanes) = a[i] * value;
            }
            for (Index i = 0; i < length; ++i) P::at(row(i)) = P::at(y + i * Lanes);
            if (Mode != TRANSPOSED_WITH_GRADIENT) continue;
            for (Index i = 0; i < length; ++i) P::at(y + i * Lanes) = P::at(recorded(i));
            for (Index i = 1; i < length; ++i) {
                double* sums = task.gradient + i * task.width;
                const typename P::type value = P::at(x + i * Lanes);
                for (Index j = 0; j <= i; ++j) sums[j] += P::sum(value * P::at(y + j * Lanes));
            }
        }
    }
}

// Does as many of the task's columns from `done` on as fill the lanes.
template <int Mode, int Lanes>
INLINE void some_columns(Task task, Index done) {
    if (!(task.blocks = (task.columns - done) / Lanes)) return;
    task.values += done;
    if (task.record) task.record += done;
    switch (task.length) {
        case 2: return short_fibres<Mode, Lanes, 2>(task);
        case 3: return short_fibres<Mode, Lanes, 3>(task);
        case 4: return short_fibres<Mode, Lanes, 4>(task);
        case 5: return short_fibres<Mode, Lanes, 5>(task);
        case 7: return short_fibres<Mode, Lanes, 7>(task);
        default: return long_fibres<Mode, Lanes>(task);
    }
}

template <int Mode>
INLINE void all_columns(const Task& task) {
    const Index done = EIGHT_LANES ? task.columns / 8 * 8 : 0;
    if (done) some_columns<Mode, 8>(task, 0);
    some_columns<Mode, 4>(task, done);
    some_columns<Mode, 2>(task, task.columns / 4 * 4);
    some_columns<Mode, 1>(task, task.columns / 2 * 2);
}

FOR_EACH_CPU static void run_task(const Task& task, Index mode) {
    switch (mode) {
        case FORWARD: return all_columns<FORWARD>(task);
        case FORWARD_RECORDED: return all_columns<FORWARD_RECORDED>(task);
        case TRANSPOSED: return all_columns<TRANSPOSED>(task);
        default: return all_columns<TRANSPOSED_WITH_GRADIENT>(task);
    }
}

template <int Columns>
INLINE void scale_rows(const double* input, const double* scale, double* output, Index rows) {
    for (Index row = 0; row < rows; ++row)
        Pack<Columns>::at(output + row * Columns) = scale[row] * Pack<Columns>::at(input + row * Columns);
}

FOR_EACH_CPU static void copy_rows(const Sweep& s, Index first, Index rows) {
    const double* input = s.input + first * s.columns;
    double* output = s.output + first * s.columns;
    if (!s.scale) {
        if (input != output) std::memcpy(output, input, sizeof(double) * rows * s.columns);
        return;
    }
    const double* scale = s.scale + first;
    if (s.columns == 1) return scale_rows<1>(input, scale, output, rows);
    if (s.columns == 4) return scale_rows<4>(input, scale, output, rows);
    if (s.columns == 8) return scale_rows<8>(input, scale, output, rows);
    for (Index row = 0; row < rows; ++row)
        for (Index at = row * s.columns; at < (row + 1) * s.columns; ++at) output[at] = scale[row] * input[at];
}

// Fibres of one dimension are disjoint, so the team waits only between dimensions.
static void sweep_member(const Sweep& s, Index member, int thread, Worker team) {
    copy_rows(s, member * s.size + team.begin(s.size), team.end(s.size) - team.begin(s.size));
    Index axis = -1;
    for (Index step = 0; step < s.num_groups; ++step) {
        const Group& group = s.groups[s.mode >= TRANSPOSED ? s.num_groups - 1 - step : step];
        if (group.axis != axis) team.wait_for_others();
        axis = group.axis;
        // Long fibres come one to a length, so the shares take turns.
        const Worker share{int((team.number + (group.count < team.count ? step : 0)) % team.count), team.count};
        const Index begin = group.start + share.begin(group.count) * group.length;
        const Index end = group.start + share.end(group.count) * group.length;
        const Index area = s.width * s.width, factor = (member * s.dim + axis) * area;
        if (begin == end) continue;
        run_task({s.positions + begin, s.positions + end, s.factors + factor, s.output + member * s.size * s.columns,
                  s.record ? s.record + (member * s.entries + begin) * s.columns : nullptr,
                  s.gradient ? s.gradient + thread * s.batch * s.dim * area + factor : nullptr,
                  s.scratch + thread * 16 * s.width, group.length, s.width, s.columns, 0},
                 s.mode);
    }
}

static void sweep(const Sweep& s, int threads) {
    in_parallel(threads, [&](Worker worker) {
        // Whole members go to single threads, which then never wait. All threads share the members left over.
        const Index dealt = s.batch - s.batch % worker.count;
        for (Index member = worker.begin(dealt); member < worker.end(dealt); ++member)
            sweep_member(s, member, worker.number, Worker{0, 1});
        for (Index member = dealt; member < s.batch; ++member) sweep_member(s, member, worker.number, worker);
    });
}
