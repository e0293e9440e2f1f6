// The speed of ISA-L, as a yardstick for the codec.
//
//   cc -O2 bench/isal.c -lisal -o isal && ./isal K M
//
// Prints "ENCODE DECODE" in bytes of data a second, for a 1 MiB segment that stays in the cache.
// Decoding rebuilds the first M data fragments, or all K if there are fewer. Each rate is the best
// of five runs of 0.1 s, and leaves out the building of tables.

#include <isa-l/erasure_code.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

enum { SEGMENT_BYTES = 1 << 20, MAX_K_OR_M = 20, TABLE_BYTES = 32, LINE_BYTES = 64, RUNS = 5 };
static const double RUN_SECONDS = 0.1;

static void fail(const char *message) {
    fprintf(stderr, "%s\n", message);
    exit(1);
}

static int parse_count(const char *text) {
    char *end;
    long count = strtol(text, &end, 10);
    if (*end || count < 1 || count > MAX_K_OR_M) fail("error: K and M are each from 1 to 20");
    return count;
}

static double now_seconds(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_sec + now.tv_nsec / 1e9;
}

// Aligned to a cache line, which is ISA-L's best case.
static unsigned char *random_fragment(int length) {
    void *memory;
    if (posix_memalign(&memory, LINE_BYTES, length)) fail("error: out of memory");
    unsigned char *bytes = memory;
    for (int position = 0; position < length; position++) bytes[position] = rand();
    return bytes;
}

static double best_rate(int length, int columns, int rows, unsigned char *matrix, unsigned char **sources,
                        unsigned char **targets) {
    static unsigned char tables[MAX_K_OR_M * MAX_K_OR_M * TABLE_BYTES];
    ec_init_tables(columns, rows, matrix, tables);
    double best = 0;
    for (int run = 0; run < RUNS; run++) {
        double start = now_seconds(), elapsed, bytes = 0;
        do {
            ec_encode_data(length, columns, rows, tables, sources, targets);
            bytes += SEGMENT_BYTES;
            elapsed = now_seconds() - start;
        } while (elapsed < RUN_SECONDS);
        if (bytes / elapsed > best) best = bytes / elapsed;
    }
    return best;
}

int main(int count, char **arguments) {
    if (count != 3) fail("usage: isal K M");
    int data = parse_count(arguments[1]), parity = parse_count(arguments[2]);
    int lost = parity < data ? parity : data;
    int length = (SEGMENT_BYTES + data - 1) / data;

    unsigned char *fragments[2 * MAX_K_OR_M], *rebuilt[MAX_K_OR_M];
    for (int index = 0; index < data + parity; index++) fragments[index] = random_fragment(length);
    for (int index = 0; index < lost; index++) rebuilt[index] = random_fragment(length);

    // Cauchy, because ISA-L's Vandermonde rows do not always invert. The speed is the same.
    unsigned char matrix[2 * MAX_K_OR_M * MAX_K_OR_M], inverse[MAX_K_OR_M * MAX_K_OR_M];
    gf_gen_cauchy1_matrix(matrix, data + parity, data);
    double encode = best_rate(length, data, parity, matrix + data * data, fragments, fragments + data);

    if (gf_invert_matrix(matrix + lost * data, inverse, data)) fail("error: the matrix does not invert");
    double decode = best_rate(length, data, lost, inverse, fragments + lost, rebuilt);
    for (int index = 0; index < lost; index++) {
        if (memcmp(rebuilt[index], fragments[index], length)) fail("error: decoding gave wrong bytes");
    }

    printf("%.0f %.0f\n", encode, decode);
    return 0;
}
