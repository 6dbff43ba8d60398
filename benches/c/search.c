/* Times searches through rnnd's C library. Usage: search INDEX QUERIES.fvecs COUNT BEAM
 *
 * For each empty line on its standard input, the program searches for the first COUNT queries with the beam width
 * BEAM, and prints the seconds that this pass took. Its caller, benches/drivers/src/bin/measure-c.rs, can thus
 * alternate these passes with its own in Rust. */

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
  /* In an fvecs file, each vector is preceded by its dimension, which takes as many bytes as one float. */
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
