/* Calls every function of the C interface, with good arguments and bad ones. test_programs.py compiles and runs this
 * program, and later releases must keep it working. */

#include <dirent.h>
#include <math.h>
#include <rnnd.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define CHECK(condition) \
  do { \
    if (!(condition)) { \
      fprintf(stderr, "line %d: %s; last error: %s\n", __LINE__, #condition, rnnd_last_error()); \
      exit(1); \
    } \
  } while (0)
#define OK(call) CHECK((call) == RNND_OK)
#define FAILS(call, status, cause) CHECK((call) == (status) && strstr(rnnd_last_error(), cause))

enum { ROWS = 3000, DIM = 16 };

static int count_threads(void) {
  int count = 0;
  DIR *tasks = opendir("/proc/self/task");
  for (struct dirent *entry; (entry = readdir(tasks));) count += entry->d_name[0] != '.';
  closedir(tasks);
  return count;
}

static int is_multiple(uint64_t id, void *context) { return id % *(uint64_t *)context == 0; }

static int always(void *context) { return context == NULL; }

static rnnd_rows floats(const float *values, size_t count, uint32_t dim) {
  rnnd_rows rows = {.size = sizeof rows, .values = values, .bytes = count * dim * sizeof *values, .count = count, .dim = dim};
  return rows;
}

static int has_key(const rnnd_index *index, rnnd_hit hit, const char *expected) {
  char key[32];
  size_t length;
  return rnnd_key(index, hit.id, key, sizeof key, &length) == RNND_OK && length == strlen(expected) && !strcmp(key, expected);
}

/* Builds an index for each element type and each metric that accepts it, and checks that rows find themselves, or under
 * inner product their exact nearest row. The same random bytes serve for all types, since they are finite in each. */
static void every_type_and_metric(void) {
  static uint32_t words[ROWS * DIM], state = 1;
  const size_t value_bytes[] = {[RNND_F32] = 4, [RNND_F16] = 2, [RNND_BF16] = 2, [RNND_U8] = 1, [RNND_I8] = 1};
  for (size_t at = 0; at < ROWS * DIM; at++) {
    state ^= state << 13, state ^= state >> 17, state ^= state << 5;
    words[at] = (state & 0x80ff80ff) | 0x3f003f00;
  }
  for (uint32_t type = RNND_F32; type <= RNND_I8; type++) {
    for (uint32_t metric = RNND_L2; metric <= RNND_JACCARD; metric++) {
      rnnd_rows rows = {.size = sizeof rows, .values = words, .bytes = ROWS * DIM * value_bytes[type], .count = ROWS, .dim = DIM, .element_type = type};
      rnnd_build_options options = {.size = sizeof options, .metric = metric, .threads = 1};
      rnnd_search_options exact = {.size = sizeof exact, .exact = 1};
      rnnd_info info = {.size = sizeof info};
      rnnd_index *index;
      rnnd_hit hits[3], truth[3];
      size_t counts[3];
      if (metric >= RNND_HAMMING && type < RNND_U8) {
        CHECK(rnnd_build(&rows, &options, &index) != RNND_OK && index == NULL);
        continue;
      }
      OK(rnnd_build(&rows, &options, &index));
      OK(rnnd_describe(index, &info));
      CHECK(info.count == ROWS && info.dim == DIM && info.metric == metric && !info.has_text_keys);
      rows.count = 3, rows.bytes = 3 * DIM * value_bytes[type];
      OK(rnnd_search_batch(index, &rows, 1, NULL, hits, counts));
      OK(rnnd_search_batch(index, &rows, 1, &exact, truth, counts));
      for (uint64_t at = 0; at < 3; at++) CHECK(counts[at] == 1 && hits[at].id == (metric == RNND_INNER_PRODUCT ? truth[at].id : at));
      OK(rnnd_add(index, &rows));
      rnnd_index_free(index);
    }
  }
}

/* Searches the index that test_programs.py saved. It has 2,000 rows, of which row n is (n, 1), with the key
 * "chunk é<n>" and the label "doc<n / 10>". */
static void searches(rnnd_index *index) {
  const float query[] = {6.9f, 1};
  const char *keys[] = {"chunk é30", "chunk é20", "absent"}, *labels[] = {"doc5"};
  uint64_t divisor = 4;
  rnnd_search_options options = {.size = sizeof options};
  rnnd_filter *filter;
  rnnd_hit hits[16];
  size_t count;
  char text[8];
  float values[2];

  OK(rnnd_search(index, query, 2, 2, NULL, hits, &count));
  CHECK(count == 2 && has_key(index, hits[0], "chunk é7") && fabsf(hits[1].distance - 0.81f) < 1e-5f);
  OK(rnnd_get(index, hits[0].id, values, 2));
  OK(rnnd_label(index, hits[0].id, text, sizeof text, &count));
  CHECK(values[0] == 7 && !strcmp(text, "doc0"));
  FAILS(rnnd_key(index, hits[0].id, text, sizeof text, &count), RNND_ERROR_BUFFER, "room");
  CHECK(count == strlen("chunk é7"));
  OK(rnnd_warnings(index, text, sizeof text, &count));
  CHECK(count == 0);

  options.per_label = 1;
  OK(rnnd_search(index, query, 2, 2, &options, hits, &count));
  CHECK(has_key(index, hits[1], "chunk é10"));
  options = (rnnd_search_options){.size = sizeof options, .allow = is_multiple, .context = &divisor};
  OK(rnnd_search(index, query, 2, 2, &options, hits, &count));
  CHECK(hits[0].id == 8 && hits[1].id == 4);

  OK(rnnd_filter_keys(index, keys, 3, &filter));
  options = (rnnd_search_options){.size = sizeof options, .filter = filter, .beam = 20};
  OK(rnnd_search(index, query, 2, 16, &options, hits, &count));
  CHECK(count == 2 && has_key(index, hits[0], "chunk é20"));
  rnnd_filter_free(filter);
  OK(rnnd_filter_labels(index, labels, 1, &filter));
  options.filter = filter;
  OK(rnnd_search(index, query, 2, 16, &options, hits, &count));
  CHECK(count == 10 && has_key(index, hits[0], "chunk é50"));
  rnnd_filter_free(filter);
}

static void files_bytes_and_changes(void) {
  const float point[] = {7, 1};
  const char *new_key[] = {"new"}, *old_keys[] = {"chunk é7", "absent"};
  uint64_t divisor = 2, ids[] = {6};
  rnnd_rows rows = floats(point, 1, 2);
  rnnd_search_options options = {.size = sizeof options, .allow = is_multiple, .context = &divisor};
  rnnd_index *loaded, *mapped, *in_place;
  rnnd_cursor *cursor;
  rnnd_hit hits[300];
  size_t length, count, total = 0;
  void *bytes;

  OK(rnnd_load("python.rnnd", 1, &loaded));
  OK(rnnd_map("python.rnnd", 1, &mapped));
  FAILS(rnnd_write_bytes(loaded, NULL, 0, &length), RNND_ERROR_BUFFER, "needed");
  OK(rnnd_write_bytes(loaded, bytes = malloc(length), length, &length));
  FAILS(rnnd_open_bytes(bytes, length - 1, 1, &in_place), RNND_ERROR_DAMAGED, "sound");
  OK(rnnd_open_bytes(bytes, length, 1, &in_place));
  OK(rnnd_verify(in_place));
  searches(loaded), searches(mapped), searches(in_place);
  rnnd_index_free(in_place), rnnd_index_free(loaded), free(bytes);

  OK(rnnd_cursor_open(mapped, &rows, &options, &cursor));
  rows.labels = new_key;
  FAILS(rnnd_add(mapped, &rows), RNND_ERROR_MISMATCH, "key");
  rows.labels = NULL, rows.keys = new_key;
  OK(rnnd_add(mapped, &rows));
  FAILS(rnnd_add(mapped, &rows), RNND_ERROR_KEY, "repeated");
  OK(rnnd_upsert(mapped, &rows, &count));
  CHECK(count == 1);
  OK(rnnd_remove_keys(mapped, old_keys, 2, &count));
  CHECK(count == 1);
  OK(rnnd_remove(mapped, ids, 1, NULL));
  OK(rnnd_rebuild(mapped));
  OK(rnnd_save(mapped, "c.rnnd"));
  rnnd_index_free(mapped);

  /* The cursor outlives its index, and sees none of the changes that were made after it was opened. */
  do {
    OK(rnnd_cursor_next_page(cursor, 300, hits, &count));
    CHECK(total > 0 || hits[0].id == 6);
    total += count;
  } while (count > 0);
  CHECK(total == 1000);
  rnnd_cursor_free(cursor);
}

static void bad_arguments(void) {
  const float values[] = {1, 2, 3, 4}, not_finite[] = {NAN, 0};
  const uint64_t ids[] = {70, 80};
  const char *keys[] = {"a", NULL}, *not_utf8[] = {"a", "\xff"};
  rnnd_rows rows = floats(values, 2, 2), wrong = rows;
  rnnd_build_options options = {.size = sizeof options, .threads = 1};
  struct { rnnd_search_options known; size_t later; } newer = {{.size = sizeof newer}, 0};
  rnnd_search_options cancelled = {.size = sizeof cancelled, .cancel = always}, unsized = {.beam = 5};
  rnnd_index *index, *none;
  rnnd_filter *filter;
  rnnd_cursor *cursor;
  rnnd_hit hit;
  size_t count;

  rows.ids = ids;
  OK(rnnd_build(&rows, &options, &index));
  FAILS(rnnd_build(NULL, &options, &none), RNND_ERROR_ARGUMENT, "rows is null");
  FAILS(rnnd_build(&rows, &options, NULL), RNND_ERROR_ARGUMENT, "index is null");
  wrong.count = 3;
  FAILS(rnnd_add(index, &wrong), RNND_ERROR_ARGUMENT, "16 bytes");
  wrong = floats(values, 1, 2), wrong.values = (const char *)values + 1;
  FAILS(rnnd_add(index, &wrong), RNND_ERROR_ARGUMENT, "aligned");
  wrong = floats(values, 2, 2), wrong.keys = keys;
  FAILS(rnnd_add(index, &wrong), RNND_ERROR_ARGUMENT, "keys is null");
  wrong.keys = not_utf8;
  FAILS(rnnd_add(index, &wrong), RNND_ERROR_ARGUMENT, "UTF-8");
  options.metric = 99;
  FAILS(rnnd_build(&rows, &options, &none), RNND_ERROR_OUT_OF_RANGE, "metric");
  options.metric = RNND_L2, options.cancel = always;
  FAILS(rnnd_build(&rows, &options, &none), RNND_ERROR_CANCELLED, "cancelled");
  FAILS(rnnd_load("absent.rnnd", 1, &none), RNND_ERROR_SYSTEM, "absent.rnnd");
  CHECK(none == NULL);

  FAILS(rnnd_search(NULL, values, 2, 1, NULL, &hit, &count), RNND_ERROR_ARGUMENT, "index is null");
  FAILS(rnnd_search(index, NULL, 2, 1, NULL, &hit, &count), RNND_ERROR_ARGUMENT, "query is null");
  FAILS(rnnd_search(index, values, 2, 1, NULL, NULL, &count), RNND_ERROR_ARGUMENT, "hits is null");
  FAILS(rnnd_search(index, values, SIZE_MAX, 1, NULL, &hit, &count), RNND_ERROR_ARGUMENT, "length");
  FAILS(rnnd_search(index, values, 3, 1, NULL, &hit, &count), RNND_ERROR_MISMATCH, "dimension");
  FAILS(rnnd_search(index, values, 2, 0, NULL, &hit, &count), RNND_ERROR_OUT_OF_RANGE, "k must");
  FAILS(rnnd_search(index, not_finite, 2, 1, NULL, &hit, &count), RNND_ERROR_VALUE, "finite");
  FAILS(rnnd_search(index, values, 2, 1, &unsized, &hit, &count), RNND_ERROR_ARGUMENT, "sizeof");
  FAILS(rnnd_search(index, values, 2, 1, &cancelled, &hit, &count), RNND_ERROR_CANCELLED, "cancelled");
  FAILS(rnnd_cursor_open(index, &rows, NULL, &cursor), RNND_ERROR_ARGUMENT, "one query");
  FAILS(rnnd_get(index, 5, NULL, 0), RNND_ERROR_KEY, "5");

  /* A program with a newer header works for as long as it sets no field that this library lacks. */
  OK(rnnd_filter_ids(index, ids + 1, 1, &filter));
  newer.known.filter = filter;
  OK(rnnd_search(index, values, 2, 1, &newer.known, &hit, &count));
  CHECK(hit.id == 80);
  rnnd_filter_free(filter), rnnd_filter_free(NULL), rnnd_cursor_free(NULL), rnnd_index_free(NULL);
  newer.known.filter = NULL, newer.later = 1;
  FAILS(rnnd_search(index, values, 2, 1, &newer.known, &hit, &count), RNND_ERROR_ARGUMENT, "upgrade");
  rnnd_index_free(index);
}

int main(void) {
  every_type_and_metric();
  files_bytes_and_changes();
  bad_arguments();
  CHECK(count_threads() == 1);
  printf("rnnd %s passed\n", rnnd_version());
  return 0;
}
