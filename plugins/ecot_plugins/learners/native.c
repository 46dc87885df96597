/* The kernels of trees.py, compiled when the package is installed, so that a first run waits for no compiler.
 *
 * A function here does the arithmetic of its namesake there, and the tests hold the two to the same bits.
 */
#include <math.h>
#include <stdint.h>
#include <stdlib.h>

enum { BEST, RANDOM, ISOLATE };

typedef struct { int64_t node, start, stop, depth; } Span;

static double uniform(uint64_t *state) {
    uint64_t z = *state += 0x9E3779B97F4A7C15u;
    z = (z ^ (z >> 30)) * 0xBF58476D1CE4E5B9u;
    z = (z ^ (z >> 27)) * 0x94D049BB133111EBu;
    return (double)((z ^ (z >> 31)) >> 11) / 9007199254740992.0;
}

static double purity(double left, double left_positive, double total, double positive) {
    double right = positive - left_positive;
    return left_positive * left_positive / left + right * right / (total - left);
}

static double path_length(double size) {
    if (size <= 2) return size > 1 ? size - 1 : 0;
    return 2 * (log(size - 1) + 0.5772156649015329) - 2 * (size - 1) / size;
}

static double best_cut(const int32_t *bins, const double *edges, const uint32_t *rows, int64_t count,
                       const double *mass, double total, double positive, double *sums, uint32_t *filled,
                       int64_t words, double *cut) {
    double best = -1, left = 0, left_positive = 0;
    int64_t previous = -1;
    for (int64_t k = 0; k < count; k++) {
        int32_t at = bins[rows[k]];
        sums[2 * at] += mass[2 * rows[k]];
        sums[2 * at + 1] += mass[2 * rows[k] + 1];
        filled[at >> 5] |= 1u << (at & 31);
    }
    for (int64_t word = 0; word < words; word++) {
        uint32_t bits = filled[word];
        filled[word] = 0;
        for (; bits; bits &= bits - 1) {
            int64_t at = 32 * word + __builtin_ctz(bits);
            double found = previous >= 0 ? purity(left, left_positive, total, positive) : -1;
            if (found > best) {
                best = found;
                *cut = (edges[2 * previous + 1] + edges[2 * at]) / 2;
            }
            left += sums[2 * at];
            left_positive += sums[2 * at + 1];
            sums[2 * at] = sums[2 * at + 1] = 0;
            previous = at;
        }
    }
    return best;
}

static double random_cut(const float *column, const uint32_t *rows, int64_t count, const double *mass, double total,
                         double positive, double share, double *cut) {
    float low = column[rows[0]], high = low;
    double left = 0, left_positive = 0;
    for (int64_t k = 0; k < count; k++) {
        float value = column[rows[k]];
        low = value < low ? value : low;
        high = value > high ? value : high;
    }
    double at = *cut = low + share * ((double)high - low);
    if (at >= high) return -1;
    for (int64_t k = 0; k < count; k++) {
        double below = (double)(int)(column[rows[k]] <= at);
        left += below * mass[2 * rows[k]];
        left_positive += below * mass[2 * rows[k] + 1];
    }
    return purity(left, left_positive, total, positive);
}

static int64_t partition(uint32_t *rows, int64_t count, const float *column, double cut) {
    int64_t middle = 0;
    for (int64_t k = 0; k < count; k++) {
        uint32_t row = rows[k];
        rows[k] = rows[middle];
        rows[middle] = row;
        middle += column[row] <= cut;
    }
    return middle;
}

/* Returns the number of nodes, or -1 if memory ran out. `feature` comes filled with -1, and `left` with 0. */
int64_t grow(const float *columns, int64_t width, int64_t size, const int32_t *bins, const double *edges,
             int64_t n_bins, const double *labels, const uint8_t *counts, int64_t n_trees, int64_t kind, int64_t tries,
             int64_t leaf, uint64_t state, int32_t *roots, int32_t *feature, double *value, int32_t *left) {
    int64_t words = n_bins / 32 + 1, nodes = -1;
    int64_t *order = malloc((width + 1) * sizeof *order);
    double *mass = calloc(2 * size + 1, sizeof *mass), *sums = calloc(2 * n_bins + 1, sizeof *sums);
    uint32_t *filled = calloc(words, sizeof *filled), *drawn = malloc((size + 1) * sizeof *drawn);
    Span *stack = malloc((size + 2) * sizeof *stack);
    if (!order || !mass || !sums || !filled || !drawn || !stack) goto done;
    nodes = 0;
    for (int64_t f = 0; f < width; f++) order[f] = f;
    for (int64_t tree = 0; tree < n_trees; tree++, counts += size) {
        int64_t n_drawn = 0, height = 1;
        for (int64_t row = 0; row < size; row++) {
            if (!counts[row]) continue;
            drawn[n_drawn++] = (uint32_t)row;
            mass[2 * row] = counts[row];
            mass[2 * row + 1] = counts[row] * labels[row];
        }
        double deepest = ceil(log2(n_drawn > 2 ? (double)n_drawn : 2));
        roots[tree] = (int32_t)nodes;
        stack[0] = (Span){nodes++, 0, n_drawn, 0};
        while (height) {
            Span span = stack[--height];
            uint32_t *rows = drawn + span.start;
            int64_t count = span.stop - span.start, node = span.node, tried = 0;
            double total = 0, positive = 0, best = -1;
            for (int64_t k = 0; k < count; k++) {
                total += mass[2 * rows[k]];
                positive += mass[2 * rows[k] + 1];
            }
            value[node] = kind == ISOLATE ? span.depth + path_length(total) : positive / total;
            if (count <= leaf || (kind == ISOLATE ? span.depth >= deepest : positive == 0 || positive == total)) continue;
            for (int64_t k = 0; k < width && tried < tries; k++) {
                int64_t other = k + (int64_t)(uniform(&state) * (width - k)), f = order[other];
                order[other] = order[k];
                order[k] = f;
                double cut = 0, found = kind == BEST
                    ? best_cut(bins + f * size, edges + 2 * f * n_bins, rows, count, mass, total, positive, sums,
                               filled, words, &cut)
                    : random_cut(columns + f * size, rows, count, mass, total, positive, uniform(&state), &cut);
                if (found > best) {
                    best = found;
                    feature[node] = (int32_t)f;
                    value[node] = cut;
                }
                tried += found >= 0;
            }
            if (best < 0) continue;
            int64_t middle = span.start + partition(rows, count, columns + feature[node] * size, value[node]);
            left[node] = (int32_t)nodes;
            stack[height++] = (Span){nodes++, span.start, middle, span.depth + 1};
            stack[height++] = (Span){nodes++, middle, span.stop, span.depth + 1};
        }
    }
done:
    free(order), free(mass), free(sums), free(filled), free(drawn), free(stack);
    return nodes;
}

/* Copies rows to `to`: those at or below the cut from its start, the others from its end. Returns the former's count. */
static int64_t deal(const uint32_t *restrict rows, uint32_t *restrict to, int64_t count, const float *column, double cut) {
    float at = (float)cut;
    if (at > cut) at = nextafterf(at, -INFINITY);
    int64_t low = 0;
    uint32_t *end = to + count - 1;
#pragma GCC unroll 4
    for (int64_t k = 0; k < count; k++, end--) {
        uint32_t row = rows[k];
        to[low] = end[low] = row;
        low += column[row] <= at;
    }
    return low;
}

/* Adds the trees' outputs to `total`. `counts` may be null. Returns 0, or -1 if memory ran out.
 *
 * A node's rows are in one half of `active` at an even depth, and in the other half at an odd depth.
 */
int64_t read_trees(const int32_t *roots, int64_t n_trees, const int32_t *feature, const double *value,
                   const int32_t *left, const float *columns, int64_t size, const uint8_t *counts, double *total) {
    uint32_t *active = malloc((2 * size + 1) * sizeof *active);
    Span *stack = malloc((size + 2) * sizeof *stack);
    int64_t status = active && stack ? 0 : -1;
    for (int64_t tree = 0; tree < n_trees && !status; tree++) {
        int64_t n_active = 0, height = 1;
        for (int64_t row = 0; row < size; row++) {
            active[n_active] = (uint32_t)row;
            n_active += !counts || !counts[tree * size + row];
        }
        stack[0] = (Span){roots[tree], 0, n_active, 0};
        while (height) {
            Span span = stack[--height];
            uint32_t *rows = active + span.depth % 2 * size + span.start;
            int64_t count = span.stop - span.start, node = span.node, depth = span.depth + 1;
            if (feature[node] < 0) {
                if (value[node] == 0) continue;
                for (int64_t k = 0; k < count; k++) total[rows[k]] += value[node];
                continue;
            }
            uint32_t *to = active + depth % 2 * size + span.start;
            int64_t middle = span.start + deal(rows, to, count, columns + feature[node] * size, value[node]);
            if (middle > span.start) stack[height++] = (Span){left[node], span.start, middle, depth};
            if (middle < span.stop) stack[height++] = (Span){left[node] + 1, middle, span.stop, depth};
        }
    }
    free(active), free(stack);
    return status;
}

/* Puts a value in its place among the k smallest so far, which are in rising order. */
static void keep(float value, float *found, int64_t k) {
    for (int64_t i = 0; i < k; i++) {
        float held = found[i];
        found[i] = value < held ? value : held;
        value = value > held ? value : held;
    }
}

/* The k smallest values of each row of a table, in rising order, for a small k.
 *
 * A row is dealt into lanes, whose minima are taken in vector registers. The k smallest values lie in the lanes with
 * the k smallest minima, so only those are searched.
 */
void smallest(const float *restrict table, int64_t n_rows, int64_t width, int64_t k, float *restrict found) {
    enum { LANES = 48 };
    for (int64_t row = 0; row < n_rows; row++, table += width, found += k) {
        float least[LANES];
        int64_t whole = width - width % LANES;
        for (int64_t i = 0; i < LANES; i++) least[i] = whole + i < width ? table[whole + i] : INFINITY;
        for (int64_t start = 0; start < whole; start += LANES) {
            for (int64_t i = 0; i < LANES; i++) least[i] = table[start + i] < least[i] ? table[start + i] : least[i];
        }
        for (int64_t i = 0; i < k; i++) found[i] = INFINITY;
        for (int64_t i = 0; i < LANES; i++) keep(least[i], found, k);
        float bound = found[k - 1];
        for (int64_t i = 0; i < k; i++) found[i] = INFINITY;
        for (int64_t lane = 0; lane < LANES; lane++) {
            if (least[lane] > bound) continue;
            for (int64_t i = lane; i < width; i += LANES) {
                if (table[i] <= bound) keep(table[i], found, k);
            }
        }
    }
}
