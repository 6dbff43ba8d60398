/* rnnd: approximate nearest-neighbour search. docs/c.md covers ownership, threads and errors.
 *
 * This file is generated from the crate rnnd-c: RNND_WRITE_HEADER=1 cargo test -p rnnd-c */

#ifndef RNND_H
#define RNND_H

#include <stddef.h>
#include <stdint.h>

// Values are `float`.
#define RNND_F32 0

// Values are IEEE half floats.
#define RNND_F16 1

// Values are bfloat16.
#define RNND_BF16 2

// Values are `uint8_t`. Under a metric for bits, each holds eight.
#define RNND_U8 3

// Values are `int8_t`. Under a metric for bits, each is a byte of eight bits less 128.
#define RNND_I8 4

// The squared Euclidean distance.
#define RNND_L2 0

// One minus the cosine of the angle.
#define RNND_COSINE 1

// Minus the dot product.
#define RNND_INNER_PRODUCT 2

// The number of bits that differ.
#define RNND_HAMMING 3

// One minus the bits that both rows have over the bits that either has.
#define RNND_JACCARD 4

// rnnd chooses the layout from the rows.
#define RNND_LAYOUT_AUTO 0

// The layout that searches fastest.
#define RNND_LAYOUT_FAST 1

// The layout that takes the least memory.
#define RNND_LAYOUT_LEAN 2

// The index keeps every value as it was given.
#define RNND_STORE_EXACT 0

// The index rounds values to half floats.
#define RNND_STORE_F16 1

// The index rounds values to about a byte each.
#define RNND_STORE_8BIT 2

// A query's nearest rows, a page at a time. It never repeats a row, in the end has given every allowed row, and keeps the index
// as it was when it was opened. One call at a time may use it, from any thread. Free it with `rnnd_cursor_free`.
typedef struct rnnd_cursor rnnd_cursor;

// The rows that a search may return. It serves the index that it was made for, also after changes, and any number of threads
// may use it at once. Free it with `rnnd_filter_free`.
typedef struct rnnd_filter rnnd_filter;

// An index. Any number of threads may search and change it at once. Free it with `rnnd_index_free`.
typedef struct rnnd_index rnnd_index;

// What a function returns: `RNND_OK`, or the kind of its failure. Later releases may add kinds.
typedef int32_t rnnd_status;

// Vectors of one length that lie back to back, with optional keys and labels. rnnd copies what it keeps.
//
// A row has one key: an id or a text. Without either, rows get ids that count on from the highest that the index has had.
typedef struct rnnd_rows {
  // `sizeof(rnnd_rows)`.
  size_t size;
  // The values of all rows.
  const void *values;
  // The bytes at `values`, which must be exactly those of `count` rows.
  size_t bytes;
  // The number of rows.
  size_t count;
  // The number of values in a row. Under a metric for bits, that is its number of bytes.
  uint32_t dim;
  // The type of the values, such as `RNND_F32`.
  uint32_t element_type;
  // A unique id for each row, or null.
  const uint64_t *ids;
  // A unique text key for each row, or null.
  const char *const *keys;
  // A label for each row, or null. Labels may repeat, as a document's name does for each of its chunks.
  const char *const *labels;
} rnnd_rows;

// An index's size and settings. Set `size` before calling `rnnd_describe`.
typedef struct rnnd_info {
  // `sizeof(rnnd_info)`.
  size_t size;
  // The number of rows.
  size_t count;
  // The number of values in a row.
  uint32_t dim;
  // The type of the values, such as `RNND_F32`.
  uint32_t element_type;
  // How distance is measured, such as `RNND_L2`.
  uint32_t metric;
  // `RNND_LAYOUT_FAST` or `RNND_LAYOUT_LEAN`.
  uint32_t layout;
  // How the rows are kept, such as `RNND_STORE_EXACT`.
  uint32_t store;
  // 1 if rows have text keys, which `rnnd_key` gives for a hit's id; 0 if their ids are their keys.
  uint32_t has_text_keys;
} rnnd_info;

// The options of a build. Set `size`, and leave any other field zero for its default.
typedef struct rnnd_build_options {
  // `sizeof(rnnd_build_options)`.
  size_t size;
  // How distance is measured, such as `RNND_COSINE`. The default is `RNND_L2`.
  uint32_t metric;
  // How the index lies in memory, such as `RNND_LAYOUT_LEAN`.
  uint32_t layout;
  // How the index keeps its rows, such as `RNND_STORE_8BIT`.
  uint32_t store;
  // The threads for the build, and for the index's later changes and batches. With 1, all work stays on the calling thread and
  // no thread is started. The default is one for each core.
  uint32_t threads;
  // Decides every random choice.
  uint64_t seed;
  // Is asked often, from any of the build's threads. Once it returns non-zero, the build fails with `RNND_ERROR_CANCELLED`.
  int (*cancel)(void *context);
  // Is passed to `cancel`.
  void *context;
} rnnd_build_options;

// The options of a search. Set `size`, and leave any other field zero for its default.
typedef struct rnnd_search_options {
  // `sizeof(rnnd_search_options)`.
  size_t size;
  // The number of candidates to keep. A wider beam is slower and misses less.
  size_t beam;
  // The most rows with one label to return. By default there is no limit.
  size_t per_label;
  // Non-zero for a search that misses no row, by measuring all of them.
  size_t exact;
  // Allows only this filter's rows.
  const struct rnnd_filter *filter;
  // Allows only the rows for whose ids it returns non-zero. It may be asked about any row, more than once. A filter is faster.
  int (*allow)(uint64_t id, void *context);
  // Is asked every few microseconds. Once it returns non-zero, the search fails with `RNND_ERROR_CANCELLED`.
  int (*cancel)(void *context);
  // Is passed to `allow` and `cancel`.
  void *context;
} rnnd_search_options;

// A row that a search found.
typedef struct rnnd_hit {
  // The row's id.
  uint64_t id;
  // The row's true distance from the query.
  float distance;
} rnnd_hit;

// The call succeeded.
#define RNND_OK 0

// A pointer is null or misaligned, a length or a struct's size is wrong, or a text is not UTF-8.
#define RNND_ERROR_ARGUMENT 1

// A row or a query holds a value that cannot be measured, such as NaN.
#define RNND_ERROR_VALUE 2

// An argument or an option is outside its range.
#define RNND_ERROR_OUT_OF_RANGE 3

// Things that must go together do not, such as the dimensions of a query and an index.
#define RNND_ERROR_MISMATCH 4

// A key is repeated, or no row has it.
#define RNND_ERROR_KEY 5

// A file or some bytes are not a whole, sound index.
#define RNND_ERROR_DAMAGED 6

// The index was saved by a newer release.
#define RNND_ERROR_NEWER_FORMAT 7

// The caller's `cancel` function stopped the call.
#define RNND_ERROR_CANCELLED 8

// Memory ran out.
#define RNND_ERROR_MEMORY 9

// The system refused to read, to write or to start a thread.
#define RNND_ERROR_SYSTEM 10

// The caller's buffer is too small. The call has written the size that it needs, and nothing else.
#define RNND_ERROR_BUFFER 11

// rnnd has a bug. The index is as it was before the call.
#define RNND_ERROR_INTERNAL 12

#ifdef __cplusplus
extern "C" {
#endif // __cplusplus

// Adds `rows` to the `index`. It fails with `RNND_ERROR_KEY` if one of their keys is in use. Now and then a change rebuilds the
// whole index, and then takes as long as a build.
rnnd_status rnnd_add(struct rnnd_index *index,
                     const struct rnnd_rows *rows);

// Replaces those of the `rows` whose keys are in the `index`, and adds the others. Unless `count` is null, it gets the number
// that were replaced.
rnnd_status rnnd_upsert(struct rnnd_index *index,
                        const struct rnnd_rows *rows,
                        size_t *count);

// Removes the rows that have one of the `length` `ids`. Unless `count` is null, it gets the number that were there.
rnnd_status rnnd_remove(struct rnnd_index *index, const uint64_t *ids, size_t length, size_t *count);

// Removes rows by their text `keys`, as `rnnd_remove` does by ids.
rnnd_status rnnd_remove_keys(struct rnnd_index *index, const char *const *keys, size_t length, size_t *count);

// Builds the `index`'s graph afresh, and frees the room of removed rows.
rnnd_status rnnd_rebuild(struct rnnd_index *index);

// Fills in `*info` for the `index`. Any fields that only a newer header has are left as they are.
rnnd_status rnnd_describe(const struct rnnd_index *index, struct rnnd_info *info);

// Writes the key of the row with this `id` to a `buffer` of `capacity` bytes, as a text that ends in a zero. It sets `*length` to
// the text's length without the zero, even if the buffer is too small. It fails with `RNND_ERROR_KEY` if no row has the id.
rnnd_status rnnd_key(const struct rnnd_index *index,
                     uint64_t id,
                     char *buffer,
                     size_t capacity,
                     size_t *length);

// Writes a row's label as `rnnd_key` writes its key. A row that has no label gives "".
rnnd_status rnnd_label(const struct rnnd_index *index, uint64_t id, char *buffer, size_t capacity, size_t *length);

// Writes the `index`'s warnings as `rnnd_key` writes a key, one a line, or "" if it has none. A build warns if it finds that
// searches miss some kind of row, or that rounding costs recall, so check this after building.
rnnd_status rnnd_warnings(const struct rnnd_index *index,
                          char *buffer,
                          size_t capacity,
                          size_t *length);

// Writes the stored values of the row with this `id` to a `buffer` of `capacity` floats. It fails with `RNND_ERROR_KEY` if no row
// has the id.
rnnd_status rnnd_get(const struct rnnd_index *index,
                     uint64_t id,
                     float *buffer,
                     size_t capacity);

// Returns the message of this thread's last failure, in UTF-8, or "" if it has had none. The text is valid until the thread's
// next failure or its end.
const char *rnnd_last_error(void);

// Returns the library's version, such as "0.1.0".
const char *rnnd_version(void);

// Builds an index of `rows`, of which there may be none, and sets `*index` to it. `options` may be null.
rnnd_status rnnd_build(const struct rnnd_rows *rows,
                       const struct rnnd_build_options *options,
                       struct rnnd_index **index);

// Reads the index at `path` into memory, verifies it, and sets `*index` to it. `threads` is as in `rnnd_build_options`.
rnnd_status rnnd_load(const char *path, uint32_t threads, struct rnnd_index **index);

// Opens the index at `path` in place, without reading or verifying its large parts, and sets `*index` to it.
//
// Nothing may change or shorten the file until the index and its filters and cursors have been freed. `rnnd_save` may replace it.
rnnd_status rnnd_map(const char *path,
                     uint32_t threads,
                     struct rnnd_index **index);

// Opens the `length` `bytes` of a saved index in place, as `rnnd_map` opens a file. They must start at a multiple of 8, and are
// searched fastest at a multiple of 64.
//
// The bytes must stay where and as they are until the index and its filters and cursors have been freed.
rnnd_status rnnd_open_bytes(const void *bytes,
                            size_t length,
                            uint32_t threads,
                            struct rnnd_index **index);

// Checks every checksum and invariant of an `index` that was opened in place. Until then, damage can give wrong answers.
rnnd_status rnnd_verify(const struct rnnd_index *index);

// Saves the `index` to `path`, in turn with other writers of that file. A crash leaves the old file or the new one, whole.
rnnd_status rnnd_save(const struct rnnd_index *index,
                      const char *path);

// Writes the bytes that `rnnd_save` would to a `buffer` of `capacity` bytes, and sets `*length` to their number. To learn that
// number, pass a capacity of 0, which fails with `RNND_ERROR_BUFFER`.
rnnd_status rnnd_write_bytes(const struct rnnd_index *index,
                             void *buffer,
                             size_t capacity,
                             size_t *length);

// Frees an `index`, unless it is null. No other call may be using it. Its cursors go on working.
void rnnd_index_free(struct rnnd_index *index);

// Finds the `k` rows nearest to a `query` of `dim` floats, on the calling thread. It writes them to `hits` from near to far, and
// sets `*count` to their number, which is less than `k` only if fewer rows are allowed. `options` may be null.
//
// For a query of another type, such as packed bits, use `rnnd_search_batch`.
rnnd_status rnnd_search(const struct rnnd_index *index,
                        const float *query,
                        size_t dim,
                        size_t k,
                        const struct rnnd_search_options *options,
                        struct rnnd_hit *hits,
                        size_t *count);

// Answers each of the `queries` as `rnnd_search` would, on the index's threads, which may all call the options' callbacks.
//
// `hits` has room for `k` hits for each query, and those of query `q` start at `hits[q * k]`. `counts` gets each query's number.
rnnd_status rnnd_search_batch(const struct rnnd_index *index,
                              const struct rnnd_rows *queries,
                              size_t k,
                              const struct rnnd_search_options *options,
                              struct rnnd_hit *hits,
                              size_t *counts);

// Sets `*filter` to one that allows the rows with one of the `length` `ids`, in an `index` whose keys are numbers.
rnnd_status rnnd_filter_ids(const struct rnnd_index *index,
                            const uint64_t *ids,
                            size_t length,
                            struct rnnd_filter **filter);

// Sets `*filter` to one that allows the rows with one of the `length` text `keys`.
rnnd_status rnnd_filter_keys(const struct rnnd_index *index,
                             const char *const *keys,
                             size_t length,
                             struct rnnd_filter **filter);

// Sets `*filter` to one that allows the rows with one of the `length` `labels`.
rnnd_status rnnd_filter_labels(const struct rnnd_index *index,
                               const char *const *labels,
                               size_t length,
                               struct rnnd_filter **filter);

// Frees a `filter`, unless it is null. No search may be using it. Cursors that were opened with it go on working.
void rnnd_filter_free(struct rnnd_filter *filter);

// Sets `*cursor` to one for the one row in `query`. `options` may be null; its `beam` is for the first ten rows, and its
// `context` must stay valid until the cursor is freed.
rnnd_status rnnd_cursor_open(const struct rnnd_index *index,
                             const struct rnnd_rows *query,
                             const struct rnnd_search_options *options,
                             struct rnnd_cursor **cursor);

// Writes the `cursor`'s next `size` rows to `hits` from near to far, and sets `*count` to their number, which is less only if no
// more are left. After a failure, every later call fails too.
rnnd_status rnnd_cursor_next_page(struct rnnd_cursor *cursor,
                                  size_t size,
                                  struct rnnd_hit *hits,
                                  size_t *count);

// Frees a `cursor`, unless it is null.
void rnnd_cursor_free(struct rnnd_cursor *cursor);

#ifdef __cplusplus
}  // extern "C"
#endif  // __cplusplus

#endif  /* RNND_H */
