/* rnnd: approximate nearest-neighbour search, for C and C++. Start at `rnnd_index`, which has an example.
 * docs/c.md covers installation, ownership, threads and errors.
 *
 * Every function relies on these rules:
 * - A pointer is either null or valid for its stated length throughout the call. Null is an error, except for an array
 *   of length 0 and where a comment allows it.
 * - A string is UTF-8, and ends in a zero byte.
 * - A handle (an index, a filter or a cursor) came from this library and has not been freed.
 * - A struct with a `size` field has that set by `sizeof`, and its unused fields zeroed. Later releases can then add
 *   fields without breaking compiled programs.
 * - A callback returns normally: no C++ exception or `longjmp` may leave it.
 *
 * This file is generated from the crate rnnd-c: RNND_WRITE_HEADER=1 cargo test -p rnnd-c */

#ifndef RNND_H
#define RNND_H

#include <stddef.h>
#include <stdint.h>

// An element type: each value is a `float`.
#define RNND_F32 0

// An element type: each value is an IEEE 754 half-precision float.
#define RNND_F16 1

// An element type: each value is a bfloat16.
#define RNND_BF16 2

// An element type: each value is a `uint8_t`. Under `RNND_HAMMING` and `RNND_JACCARD`, it holds eight packed bits.
#define RNND_U8 3

// An element type: each value is an `int8_t`. Under `RNND_HAMMING` and `RNND_JACCARD`, the value plus 128 is a byte of
// eight packed bits.
#define RNND_I8 4

// A metric: the squared Euclidean distance.
#define RNND_L2 0

// A metric: one minus the cosine of the angle between two vectors.
#define RNND_COSINE 1

// A metric: minus the dot product, so that the largest product is the nearest.
#define RNND_INNER_PRODUCT 2

// A metric for rows of packed bits: the number of bits that differ.
#define RNND_HAMMING 3

// A metric for rows of packed bits: `1 - (bits set in both rows) / (bits set in either row)`.
#define RNND_JACCARD 4

// A layout: rnnd chooses the fast or the lean one to suit the rows. Use this unless you need one in particular.
#define RNND_LAYOUT_AUTO 0

// A layout: the graph is stored for the fastest searches, and takes more memory.
#define RNND_LAYOUT_FAST 1

// A layout: the graph is stored in the least memory.
#define RNND_LAYOUT_LEAN 2

// A store: the index keeps every value as it was given.
#define RNND_STORE_EXACT 0

// A store: the index rounds the rows' values to half-precision floats, if that makes the rows smaller.
#define RNND_STORE_F16 1

// A store: the index rounds the rows' values to about one byte each, if that makes the rows smaller.
#define RNND_STORE_8BIT 2

// A search that returns one query's nearest rows a page at a time, for when the number needed is not known in advance.
// Get one from `rnnd_cursor_open`, read it with `rnnd_cursor_next_page`, and free it with `rnnd_cursor_free`.
//
// A cursor never repeats a row, and in the end returns every row that its options allow. A row that one page misses
// can come on a later page, after farther rows. The cursor sees the index as it was when it was opened. Any thread may
// use it, but only one call at a time.
typedef struct rnnd_cursor rnnd_cursor;

// A set of rows to restrict searches to, through the `filter` field of `rnnd_search_options`. Get one from
// `rnnd_filter_ids`, `rnnd_filter_keys` or `rnnd_filter_labels`, and free it with `rnnd_filter_free`.
//
// A filter works only with the index that it was made for. It stays valid when that index changes, and then also
// allows any added rows that match it. Any number of threads may use it at once.
typedef struct rnnd_filter rnnd_filter;

// An index of vectors, or "rows", that finds the rows nearest to a query by searching a graph of them. Get one from
// `rnnd_build`, `rnnd_load`, `rnnd_map` or `rnnd_open_bytes`, and free it with `rnnd_index_free`.
//
// Any number of threads may search and change one index at once. Changes take turns. A search never waits for a
// change, and sees each change either whole or not at all.
//
// ```c
// const float values[] = {0, 0, 1, 1, 3, 2}, query[] = {1, 1.5f};
// rnnd_rows rows = {.size = sizeof rows, .values = values, .bytes = sizeof values, .count = 3, .dim = 2};
// rnnd_index *index = NULL;
// rnnd_hit hits[2];
// size_t count = 0;
// rnnd_status status = rnnd_build(&rows, NULL, &index);
// if (status == RNND_OK) status = rnnd_search(index, query, 2, 2, NULL, hits, &count);
// rnnd_index_free(index);
// ```
typedef struct rnnd_index rnnd_index;

// The result of a call: `RNND_OK`, or one of the `RNND_ERROR_` codes. After a failure, `rnnd_last_error` gives the
// message. Later releases may add codes.
//
// Any function that returns a status can fail with `RNND_ERROR_ARGUMENT` or `RNND_ERROR_INTERNAL`, and most can fail
// with `RNND_ERROR_MEMORY` or `RNND_ERROR_SYSTEM`. Each function's comment names its main further causes. A failed
// call changes no index, and sets any handle that it would have returned to null.
typedef int32_t rnnd_status;

// A list of vectors, or "rows", of one dimension, with optional ids, text keys and labels. It is also how queries are
// passed in a batch. rnnd copies what it keeps, so the memory is yours again when a call returns.
//
// Give the rows either `ids` or text `keys`, but not both. Searches always report ids. New rows that are given no ids
// get consecutive ones, which follow the highest id that the index has had and start at 0 in a new index.
//
// The first rows that an index gets decide whether it has text keys, and later rows must have the same kind of key.
typedef struct rnnd_rows {
  // Set this to `sizeof(rnnd_rows)`.
  size_t size;
  // The values of all rows, one row after another with no gaps, aligned for their type.
  const void *values;
  // The number of bytes at `values`, which must equal `count * dim` times the size of one value.
  size_t bytes;
  // The number of rows.
  size_t count;
  // The number of values in a row, from 1 to 65,536. For rows of packed bits, this is the number of bytes.
  uint32_t dim;
  // The type of the values, such as `RNND_U8`. The default is `RNND_F32`.
  uint32_t element_type;
  // An array with a unique id for each row, or null.
  const uint64_t *ids;
  // An array with a unique string for each row, or null.
  const char *const *keys;
  // An array with a string for each row, or null. Labels may repeat: all chunks of a document can have that
  // document's name. Searches can filter by label, and limit their hits for each label.
  const char *const *labels;
} rnnd_rows;

// An index's size and settings, which `rnnd_describe` fills in. Set `size` before that call.
typedef struct rnnd_info {
  // Set this to `sizeof(rnnd_info)`.
  size_t size;
  // The number of rows.
  size_t count;
  // The number of values in a row. For rows of packed bits, this is the number of bytes.
  uint32_t dim;
  // The type of the values before any rounding that `store` calls for, such as `RNND_F32`.
  uint32_t element_type;
  // How distance is measured, such as `RNND_L2`.
  uint32_t metric;
  // How the graph is stored: `RNND_LAYOUT_FAST` or `RNND_LAYOUT_LEAN`.
  uint32_t layout;
  // How precisely the rows are kept, such as `RNND_STORE_EXACT`.
  uint32_t store;
  // 1 if the rows have text keys, which `rnnd_key` looks up by a hit's id, and 0 if they have only ids.
  uint32_t has_text_keys;
} rnnd_info;

// The options of `rnnd_build`. Set `size`, and leave any other field zero for its default.
typedef struct rnnd_build_options {
  // Set this to `sizeof(rnnd_build_options)`.
  size_t size;
  // How distance is measured, such as `RNND_COSINE`. The default is `RNND_L2`.
  uint32_t metric;
  // How the graph is stored, which trades search speed against memory. The default is `RNND_LAYOUT_AUTO`.
  uint32_t layout;
  // How precisely the rows are kept, such as `RNND_STORE_8BIT`. The default is `RNND_STORE_EXACT`.
  uint32_t store;
  // The number of threads for the build, and for the index's later changes and batch searches. With 1, all work
  // stays on the calling thread and no thread is started. The most is 4,096. The default is the environment
  // variable `RAYON_NUM_THREADS` if that is set, and otherwise one for each core.
  uint32_t threads;
  // The seed of every random choice in the build.
  uint64_t seed;
  // An optional callback that is called often, from any of the build's threads. Once it returns non-zero, the build
  // fails with `RNND_ERROR_CANCELLED`.
  int (*cancel)(void *context);
  // The pointer that is passed to `cancel`.
  void *context;
} rnnd_build_options;

// The options of a search or a cursor. Set `size`, and leave any other field zero for its default.
typedef struct rnnd_search_options {
  // Set this to `sizeof(rnnd_search_options)`.
  size_t size;
  // The number of candidates that the search keeps. It is raised to `k`, the number of hits wanted, if it is less. A
  // wider beam is slower and misses fewer neighbours. By default the index chooses it.
  size_t beam;
  // The most hits to return that share one label (see `labels` in `rnnd_rows`). With 1, only the nearest row of each
  // label is returned. Rows without a label are not limited. By default there is no limit.
  size_t per_label;
  // If this is non-zero, the search scans all allowed rows instead of using the graph, and so misses none.
  size_t exact;
  // An optional filter. The search returns only rows that it allows.
  const struct rnnd_filter *filter;
  // An optional callback. The search returns only rows for whose id it returns non-zero. It may be called for any
  // row, and more than once. Prefer `filter`, which is faster. If both are set, a row must pass both.
  int (*allow)(uint64_t id, void *context);
  // An optional callback that is called every few microseconds. Once it returns non-zero, the search fails with
  // `RNND_ERROR_CANCELLED`.
  int (*cancel)(void *context);
  // The pointer that is passed to `allow` and `cancel`.
  void *context;
} rnnd_search_options;

// A row, or stored vector, that a search found.
typedef struct rnnd_hit {
  // The row's id. If the rows have text keys, which are unique strings, `rnnd_key` gives the key for this id.
  uint64_t id;
  // The row's distance from the query under the index's metric. It is measured on the stored row, which the index
  // may have rounded, and is not an estimate.
  float distance;
} rnnd_hit;

// The call succeeded.
#define RNND_OK 0

// A pointer is null or misaligned, a length or a struct's `size` is wrong, a string is not UTF-8, or a cursor is in
// use by another call.
#define RNND_ERROR_ARGUMENT 1

// A row or a query has values that the index cannot use, such as NaN or infinity, or has too large a norm.
#define RNND_ERROR_VALUE 2

// An argument or an option is outside its range.
#define RNND_ERROR_OUT_OF_RANGE 3

// Two things that must agree do not, such as the dimensions of a query and an index.
#define RNND_ERROR_MISMATCH 4

// An id or a text key is repeated, or no row has it.
#define RNND_ERROR_KEY 5

// The file or the bytes are not an index, or are truncated or corrupt.
#define RNND_ERROR_DAMAGED 6

// The index was saved by a newer release, in a format that this one cannot read.
#define RNND_ERROR_NEWER_FORMAT 7

// The caller's `cancel` callback stopped the call.
#define RNND_ERROR_CANCELLED 8

// Memory ran out.
#define RNND_ERROR_MEMORY 9

// The operating system refused to read, to write or to start a thread.
#define RNND_ERROR_SYSTEM 10

// The caller's buffer is too small, and nothing was written to it. If the function has a `length` argument, that has
// been set to the length of the result.
#define RNND_ERROR_BUFFER 11

// The call ran into a bug in rnnd. The index is as it was before the call.
#define RNND_ERROR_INTERNAL 12

#ifdef __cplusplus
extern "C" {
#endif // __cplusplus

// Adds `rows` to the `index`. Now and then a change makes the index rebuild itself, and that call takes as long as a
// build.
//
// The call fails with:
// - `RNND_ERROR_KEY` if an id or a text key is repeated or is already in the index;
// - `RNND_ERROR_VALUE` if a row holds NaN or infinity, if its Euclidean norm is over 1e18 and the metric is not
//   `RNND_COSINE`, or if its values are out of range for an index that keeps half-precision floats;
// - `RNND_ERROR_MISMATCH` if the rows' dimension, element type or kind of key (ids or text keys) does not suit the
//   index;
// - `RNND_ERROR_DAMAGED` if the index is from `rnnd_map` or `rnnd_open_bytes` and is damaged. Such an index is
//   verified at its first change of any kind.
rnnd_status rnnd_add(struct rnnd_index *index, const struct rnnd_rows *rows);

// Adds `rows` to the `index`, each in place of any row that has the same id or text key. Unless `count` is null,
// `*count` is set to the number of rows that were replaced. The call fails as `rnnd_add` does, except that a key may
// already be in the index. It also fails with `RNND_ERROR_MISMATCH` if the rows have neither ids nor text keys.
//
// A replaced row keeps its id. It loses its label if `rows->labels` is null.
rnnd_status rnnd_upsert(struct rnnd_index *index, const struct rnnd_rows *rows, size_t *count);

// Removes the rows whose ids are in `ids`, an array of `length` ids. An id that no row has is ignored. Unless `count`
// is null, `*count` is set to the number of rows that were removed.
rnnd_status rnnd_remove(struct rnnd_index *index, const uint64_t *ids, size_t length, size_t *count);

// Removes the rows whose text keys are in `keys`, an array of `length` strings. Otherwise it works as `rnnd_remove`
// does. The call fails with `RNND_ERROR_MISMATCH` if `length` is not 0 and the index's rows have no text keys.
rnnd_status rnnd_remove_keys(struct rnnd_index *index, const char *const *keys, size_t length, size_t *count);

// Builds the `index`'s graph afresh from its current rows, and frees the memory that removed rows still take. Between
// rebuilds, added rows go into small extra graphs and removed rows are only marked, which slows searches.
rnnd_status rnnd_rebuild(struct rnnd_index *index);

// Fills in `*info` for the `index`. The caller must have set `info->size`. If the program was compiled with a newer
// `rnnd.h` than this library's, the fields that the library lacks are left as they are.
rnnd_status rnnd_describe(const struct rnnd_index *index, struct rnnd_info *info);

// Writes the key of the row with this `id` to a `buffer` of `capacity` bytes, as a zero-terminated string. The key is
// the row's text key, or its id in decimal if the index has no text keys. `*length` is set to the string's length
// without the zero.
//
// The call fails with `RNND_ERROR_KEY` if no row has the id. If `capacity` is less than `*length + 1`, it fails with
// `RNND_ERROR_BUFFER`, but still sets `*length`.
rnnd_status rnnd_key(const struct rnnd_index *index, uint64_t id, char *buffer, size_t capacity, size_t *length);

// Writes the label of the row with this `id` to `buffer`, or "" if the row has no label. `capacity`, `length` and the
// failures are as for `rnnd_key`.
rnnd_status rnnd_label(const struct rnnd_index *index, uint64_t id, char *buffer, size_t capacity, size_t *length);

// Writes the `index`'s warnings to `buffer`, one on each line, or "" if it has none. `capacity` and `length` are as
// for `rnnd_key`, and so is `RNND_ERROR_BUFFER`.
//
// Check this after building. For example, a build warns if it finds that searches miss some kind of row, or that
// rounding the rows costs recall.
rnnd_status rnnd_warnings(const struct rnnd_index *index, char *buffer, size_t capacity, size_t *length);

// Writes the values of the row with this `id` to a `buffer` of `capacity` floats. If the index rounds its rows, these
// are the rounded values.
//
// The call fails with `RNND_ERROR_KEY` if no row has the id, and with `RNND_ERROR_BUFFER` if `capacity` is less than
// the index's dimension.
rnnd_status rnnd_get(const struct rnnd_index *index, uint64_t id, float *buffer, size_t capacity);

// Returns the message of this thread's last failure, in UTF-8, or "" if the thread has had none. The string belongs to
// rnnd, and is valid until the thread's next failure or until the thread ends.
const char *rnnd_last_error(void);

// Returns the library's version, such as "0.1.0". The string is static, and must not be freed.
const char *rnnd_version(void);

// Builds an index of `rows`, and sets `*index` to it. `rows->count` may be 0, to start an empty index. `options` may
// be null, for the defaults.
//
// The call fails with:
// - `RNND_ERROR_VALUE` if a row holds NaN or infinity, or if its Euclidean norm is over 1e18 and the metric is not
//   `RNND_COSINE`;
// - `RNND_ERROR_KEY` if two rows have the same id or the same text key (see `rnnd_rows`);
// - `RNND_ERROR_OUT_OF_RANGE` if the dimension, the element type or an option is out of range;
// - `RNND_ERROR_MISMATCH` if the rows have both ids and text keys, or if `RNND_HAMMING` or `RNND_JACCARD` is combined
//   with floats, `RNND_LAYOUT_FAST` or any store but `RNND_STORE_EXACT`;
// - `RNND_ERROR_CANCELLED` if `cancel` stops it.
rnnd_status rnnd_build(const struct rnnd_rows *rows,
                       const struct rnnd_build_options *options,
                       struct rnnd_index **index);

// Reads the index file at `path` into memory, verifies it, and sets `*index` to it. `threads` is the number of threads
// for the load and for later changes and batch searches, or 0 for the default that `rnnd_build_options` describes.
//
// The call fails with `RNND_ERROR_SYSTEM` if the file cannot be read, `RNND_ERROR_DAMAGED` if it is not a valid index,
// and `RNND_ERROR_NEWER_FORMAT` if its format is too new.
rnnd_status rnnd_load(const char *path, uint32_t threads, struct rnnd_index **index);

// Maps the index file at `path` into memory, and sets `*index` to it. The file's large parts, such as the rows and the
// graph, are neither read nor verified now; `rnnd_verify` does that. `threads` and the failures are as for
// `rnnd_load`.
//
// Nothing may write to or truncate the file until the index, and any `rnnd_filter` or `rnnd_cursor` made from it, have
// been freed. `rnnd_save` to the same path is safe, because it replaces the file.
rnnd_status rnnd_map(const char *path, uint32_t threads, struct rnnd_index **index);

// Opens a saved index that is in memory, as `length` bytes at `bytes`, and sets `*index` to it. As with `rnnd_map`,
// the large parts are neither copied nor verified. `threads` is as for `rnnd_load`.
//
// The bytes must stay in place and unchanged until the index and its filters and cursors have been freed. Their
// address must be a multiple of 8, and searches are fastest if it is a multiple of 64.
//
// The call fails with `RNND_ERROR_MISMATCH` if the address is not a multiple of 8, `RNND_ERROR_DAMAGED` if the bytes
// are not a valid index, and `RNND_ERROR_NEWER_FORMAT` if their format is too new.
rnnd_status rnnd_open_bytes(const void *bytes, size_t length, uint32_t threads, struct rnnd_index **index);

// Checks every checksum and invariant of an `index` from `rnnd_map` or `rnnd_open_bytes`, and fails with
// `RNND_ERROR_DAMAGED` if one does not hold. Without this check, a damaged index can give wrong answers.
rnnd_status rnnd_verify(const struct rnnd_index *index);

// Saves the `index` to the file at `path`, and replaces any file that is there. If another rnnd writer is changing
// that file, the call waits for it. A crash leaves either the whole old file or the whole new one. The call fails with
// `RNND_ERROR_SYSTEM` if the file cannot be written. An index from `rnnd_map` or `rnnd_open_bytes` is verified before
// it is saved, so the call can also fail with `RNND_ERROR_DAMAGED`.
rnnd_status rnnd_save(const struct rnnd_index *index, const char *path);

// Saves the `index` to a `buffer` of `capacity` bytes, in the same format as `rnnd_save`, and sets `*length` to the
// number of bytes that this takes.
//
// If the buffer is too small, the call fails with `RNND_ERROR_BUFFER`, but still sets `*length`. To learn the size,
// pass a null buffer and a capacity of 0. Like `rnnd_save`, the call can also fail with `RNND_ERROR_DAMAGED`.
rnnd_status rnnd_write_bytes(const struct rnnd_index *index, void *buffer, size_t capacity, size_t *length);

// Frees an `index`, or does nothing if it is null. No other call may be using the index. Cursors that were opened on
// it go on working.
void rnnd_index_free(struct rnnd_index *index);

// Finds the `k` rows nearest to a `query` of `dim` floats, on the calling thread. It may miss some unless the option
// `exact` is set. `options` may be null, for the defaults. For a query of another type, such as packed bits, use
// `rnnd_search_batch`. Under `RNND_HAMMING` and `RNND_JACCARD`, each float stands for a byte of packed bits, and the
// call fails unless each is a whole number from 0 to 255.
//
// `hits` must have room for `k` hits, and gets them from nearest to farthest. `*count` is set to their number, which
// is less than `k` only if the index and the options allow fewer rows.
//
// The call fails with:
// - `RNND_ERROR_MISMATCH` if `dim` is not the index's dimension, or if the filter was made for another index;
// - `RNND_ERROR_VALUE` if the query holds NaN or infinity, or if its Euclidean norm is over 1e18 and the metric is not
//   `RNND_COSINE`;
// - `RNND_ERROR_OUT_OF_RANGE` if `k` is 0, or if `k`, `beam` or `per_label` exceeds 16,777,216;
// - `RNND_ERROR_CANCELLED` if `cancel` stops it.
rnnd_status rnnd_search(const struct rnnd_index *index,
                        const float *query,
                        size_t dim,
                        size_t k,
                        const struct rnnd_search_options *options,
                        struct rnnd_hit *hits,
                        size_t *count);

// Finds the `k` rows nearest to each of the `queries`, which may have any element type. The work is shared among as
// many threads as the index was built or opened with, and all of those may call the options' callbacks at once.
// `options` and the failures are as for `rnnd_search`.
//
// `hits` must have room for `k * queries->count` hits, and `counts` for `queries->count` numbers. The hits of query
// `q` start at `hits[q * k]`, and `counts[q]` is set to their number.
rnnd_status rnnd_search_batch(const struct rnnd_index *index,
                              const struct rnnd_rows *queries,
                              size_t k,
                              const struct rnnd_search_options *options,
                              struct rnnd_hit *hits,
                              size_t *counts);

// Opens a cursor for `query`, which must hold exactly one row (vector), and sets `*cursor` to it. The failures are
// those of `rnnd_search`, though some may appear only when a page is read. Under `RNND_HAMMING` and `RNND_JACCARD`,
// the call also fails if the query holds floats.
//
// `options` may be null. Its `beam`, the number of candidates that the search keeps, applies to the first ten rows,
// and grows as more are read. Its `context`, the pointer that is passed to its callbacks, must stay valid until the
// cursor is freed.
rnnd_status rnnd_cursor_open(const struct rnnd_index *index,
                             const struct rnnd_rows *query,
                             const struct rnnd_search_options *options,
                             struct rnnd_cursor **cursor);

// Reads the `cursor`'s next page. `hits` must have room for `size` hits, and gets them from nearest to farthest.
// `*count` is set to their number, which is less than `size` only if no more rows are left.
//
// The call fails with `RNND_ERROR_ARGUMENT` if another call is using the cursor. If the search itself fails, as with
// `RNND_ERROR_CANCELLED`, the cursor may have lost rows, so every later call fails too.
rnnd_status rnnd_cursor_next_page(struct rnnd_cursor *cursor, size_t size, struct rnnd_hit *hits, size_t *count);

// Frees a `cursor`, or does nothing if it is null. No other call may be using the cursor.
void rnnd_cursor_free(struct rnnd_cursor *cursor);

// Makes a filter that allows the rows whose ids are in `ids`, an array of `length` ids, and sets `*filter` to it. The
// call fails with `RNND_ERROR_MISMATCH` if `length` is not 0 and the `index` has text keys; use `rnnd_filter_keys` for
// such an index.
rnnd_status rnnd_filter_ids(const struct rnnd_index *index,
                            const uint64_t *ids,
                            size_t length,
                            struct rnnd_filter **filter);

// Makes a filter that allows the rows whose text keys are in `keys`, an array of `length` strings, and sets `*filter`
// to it. The call fails with `RNND_ERROR_MISMATCH` if `length` is not 0 and the `index`'s rows have no text keys.
rnnd_status rnnd_filter_keys(const struct rnnd_index *index,
                             const char *const *keys,
                             size_t length,
                             struct rnnd_filter **filter);

// Makes a filter that allows the rows whose labels are in `labels`, an array of `length` strings, and sets `*filter`
// to it.
rnnd_status rnnd_filter_labels(const struct rnnd_index *index,
                               const char *const *labels,
                               size_t length,
                               struct rnnd_filter **filter);

// Frees a `filter`, or does nothing if it is null. No search may be using the filter. Cursors that were opened with it
// go on working.
void rnnd_filter_free(struct rnnd_filter *filter);

#ifdef __cplusplus
}  // extern "C"
#endif  // __cplusplus

#endif  /* RNND_H */
