// Picks the instruction set, and spreads a sweep over threads. Compiled without vector flags.
#include <algorithm>
#include <atomic>
#include <cstdlib>
#include <cstring>
#include <exception>
#include <new>
#include <thread>
#include <vector>

#include "simd.h"

namespace grahtp {

extern const Loops portable_loops, avx2_loops, avx512_loops;

namespace {

struct Choice {
    const char* name;
    const Loops* loops;
};

#ifdef GRAHTP_X86
// Not __builtin_cpu_supports, which needs a run-time library that clang-cl does not link.
struct Registers {
    uint32_t a, b, c, d;
};

Registers cpuid(uint32_t leaf) {
    Registers r;
    __asm__("cpuid" : "=a"(r.a), "=b"(r.b), "=c"(r.c), "=d"(r.d) : "a"(leaf), "c"(0));
    return r;
}

// The kinds of register that the operating system saves when it switches threads.
uint32_t saved_state() {
    uint32_t low, high;
    __asm__ volatile("xgetbv" : "=a"(low), "=d"(high) : "c"(0));
    return low;
}

bool has(uint32_t bits, uint32_t wanted) { return (bits & wanted) == wanted; }

bool has_avx2() {
    constexpr uint32_t fma = 1 << 12, popcnt = 1 << 23, xgetbv = 1 << 27, avx = 1 << 28;
    constexpr uint32_t avx2 = 1 << 5, ymm_state = 0x06;
    return cpuid(0).a >= 7 && has(cpuid(1).c, fma | popcnt | xgetbv | avx) &&
           has(cpuid(7).b, avx2) && has(saved_state(), ymm_state);
}

bool has_avx512() {
    constexpr uint32_t f = 1 << 16, dq = 1 << 17, bw = 1 << 30, vl = 1u << 31, zmm_state = 0xe0;
    return has_avx2() && has(cpuid(7).b, f | dq | bw | vl) && has(saved_state(), zmm_state);
}

bool is_amd() { return cpuid(0).b == 0x68747541; }  // the "Auth" of "AuthenticAMD"
#endif

std::vector<Choice> usable_choices() {
    std::vector<Choice> usable;
#ifdef GRAHTP_X86
    if (has_avx512()) usable.push_back({"avx512", &avx512_loops});
    if (has_avx2()) usable.push_back({"avx2", &avx2_loops});
#endif
    usable.push_back({"portable", &portable_loops});
    return usable;
}

const std::vector<Choice> choices = usable_choices();
const Choice* current = &choices[0];

constexpr Index BYTES_PER_THREAD = 8 << 20;  // less than this does not repay starting a thread
constexpr Index THREAD_GRAIN = 16;

// Calls work(first, last) on parts of [0, extent). Parts are multiples of THREAD_GRAIN, so the
// result does not depend on the number of threads. No thread outlives the call: fork is safe.
template <class Work> void in_parallel(const Lines& lines, Index extent, int threads, Work work) {
    Index bytes = lines.count * lines.width * size_of(lines.entry);
    Index parts = std::max<Index>(1, std::min<Index>(threads, bytes / BYTES_PER_THREAD));
    Index share = (extent / parts / THREAD_GRAIN + 1) * THREAD_GRAIN, first = 0;
    std::vector<std::thread> helpers;
    try {
        for (; first + share < extent; first += share)
            helpers.emplace_back(work, first, first + share);
    } catch (const std::exception&) {
        // No more threads can be started, so this one does the rest.
    }
    work(first, extent);
    for (std::thread& helper : helpers) helper.join();
}

}  // namespace

#ifdef GRAHTP_X86
const bool PREFETCH_NEAR = is_amd();
#else
const bool PREFETCH_NEAR = true;
#endif

const Loops& loops() { return *current->loops; }

const char* instruction_set(int position) {
    return position < int(choices.size()) ? choices[position].name : nullptr;
}

const char* current_instruction_set() { return current->name; }

bool use_instruction_set(const char* name) {
    for (const Choice& choice : choices)
        if (std::strcmp(choice.name, name) == 0) {
            current = &choice;
            return true;
        }
    return false;
}

bool sum_lines(const Lines& lines, const Index* chosen, const double* weights, int sets,
               double* out, int threads) {
    std::atomic<bool> done = true;
    in_parallel(lines, lines.width, threads, [&](Index first, Index last) {
        // On the heap, because the stack of a thread may be hardly larger.
        char* memory = static_cast<char*>(std::malloc(sets * TILE_BYTES + 64));
        if (!memory) return void(done = false);
        char* tiles = memory + -reinterpret_cast<uintptr_t>(memory) % 64;
        loops().sum_lines(lines, chosen, weights, sets, first, last, tiles, out);
        std::free(memory);
    });
    return done;
}

bool dot_lines(const Lines& lines, const double* weights, int sets, double* out, int threads) {
    std::vector<float> narrowed;
    const void* typed = weights;
    if (sums_in_single(lines.entry)) {
        try {
            narrowed.assign(weights, weights + sets * lines.width);
        } catch (const std::bad_alloc&) {
            return false;
        }
        typed = narrowed.data();
    }
    in_parallel(lines, lines.count, threads, [&](Index first, Index last) {
        loops().dot_lines(lines, typed, sets, first, last, out);
    });
    return true;
}

}  // namespace grahtp
