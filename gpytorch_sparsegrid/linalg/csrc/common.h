// Vector lanes and threads. The callers in native.py check every shape and table, so nothing here does.
#pragma once

#include <cstdint>
#include <cstring>

#ifdef _OPENMP
#include <omp.h>
#endif

// One copy for each instruction set, of which the loader picks the best that the processor has.
#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__) && __GNUC__ >= 12
#define FOR_EACH_CPU __attribute__((target_clones("arch=x86-64-v4", "arch=x86-64-v3", "default")))
#elif defined(__x86_64__) && defined(__GLIBC__)
#define FOR_EACH_CPU __attribute__((target_clones("avx512f", "fma", "default")))
#else
#define FOR_EACH_CPU
#endif
#define INLINE inline __attribute__((always_inline))

using Index = std::int64_t;

// A Pack wider than the processor's registers is kept in memory, which is ten times slower than two narrow ones.
static bool has_eight_lanes() {
#if defined(__x86_64__) && defined(__GLIBC__)
    __builtin_cpu_init();
    return __builtin_cpu_supports("avx512f");
#else
    return false;
#endif
}
static const bool EIGHT_LANES = has_eight_lanes();

// That many doubles in one or more vector registers. Memory of this type needs no more than a double's alignment.
template <int Lanes>
struct Pack {
    typedef double type __attribute__((vector_size(8 * Lanes), aligned(8), may_alias));
    static INLINE type& at(double* address) { return *(type*)address; }
    static INLINE const type& at(const double* address) { return *(const type*)address; }
    static INLINE double sum(type const& values) {
        double lanes[Lanes], total = 0;
        std::memcpy(lanes, &values, sizeof lanes);
        for (double lane : lanes) total += lane;
        return total;
    }
};

template <>
struct Pack<1> {
    typedef double type;
    static INLINE type& at(double* address) { return *address; }
    static INLINE const type& at(const double* address) { return *address; }
    static INLINE double sum(double value) { return value; }
};

// One of the threads that share some work. Shares are fixed, so sums are repeatable.
struct Worker {
    int number, count;
    Index begin(Index size) const { return size * number / count; }
    Index end(Index size) const { return size * (number + 1) / count; }
    void wait_for_others() const {
#ifdef _OPENMP
        if (count > 1) {
#pragma omp barrier
        }
#endif
    }
};

// OpenMP's threads are PyTorch's too. A pool of our own would compete with them while they spin between operations.
template <class Work>
void in_parallel(int threads, Work work) {
#ifdef _OPENMP
    if (threads > 1) {
#pragma omp parallel num_threads(threads)
        work(Worker{omp_get_thread_num(), omp_get_num_threads()});
        return;
    }
#endif
    (void)threads;
    work(Worker{0, 1});
}
