/* Times searches through the C library: search INDEX QUERIES.fvecs COUNT BEAM.
 *
 * For each line on its standard input it makes one pass over the queries, and prints that pass's seconds. So its caller can let
 * it take turns with a program in Rust. */

#include <rnnd.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

enum { K = 10 };

static double now(void) {
  struct timespec time;
  clock_gettime(CLOCK_MONOTONIC, &time);
  return time.tv_sec + 1e-9 * time.tv_nsec;
}

int main(int argc, char **argv) {
  rnnd_index *index;
  rnnd_info info = {.size = sizeof info};
  if (argc != 5 || rnnd_load(argv[1], 0, &index) || rnnd_describe(index, &info)) return 1;
  rnnd_search_options options = {.size = sizeof options, .beam = atoi(argv[4])};
  /* In fvecs, each row follows its dimension. */
  const size_t count = atoi(argv[3]), stride = 1 + info.dim;
  float *queries = malloc(count * stride * sizeof *queries);
  FILE *file = fopen(argv[2], "rb");
  if (!queries || !file || fread(queries, stride * sizeof *queries, count, file) != count) return 1;

  while (getchar() == '\n') {
    rnnd_hit hits[K];
    size_t found;
    const double start = now();
    for (size_t at = 0; at < count; at++)
      if (rnnd_search(index, queries + at * stride + 1, info.dim, K, &options, hits, &found)) return 1;
    printf("%.9f\n", now() - start);
    fflush(stdout);
  }
  return 0;
}
