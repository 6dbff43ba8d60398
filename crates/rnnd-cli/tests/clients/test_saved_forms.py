"""Tests of the forms in which other programs save vectors, especially those that are easy to misread."""

import base64
import json
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest

ROWS = np.random.default_rng(3).normal(size=(30, 64)).astype("f2").astype("f4")
LISTS, NAMES = ROWS.tolist(), [f"v{at}" for at in range(64)]
NUMBERS, KEYS = list(map(str, range(30))), [f"k{at}" for at in range(30)]
RECORDS = [{"id": key, "values": row} for key, row in zip(KEYS, LISTS, strict=True)]


def reads(rnnd, *args, keys=NUMBERS, rows=ROWS):
    """Asserts that rnnd reads these `keys` and `rows` from `args`, and returns the notes that it printed."""
    found, notes = rnnd.peek(*args)
    assert found is not None, notes
    assert found.keys == keys and np.array_equal(found.values, rows)
    return notes


def write_lines(name, records):
    Path(name).write_text("".join(json.dumps(record) + "\n" for record in records))


@pytest.mark.parametrize(
    ("document", "keys", "noted"),
    [
        ({"model": "m", "data": [{"index": at, "embedding": row} for at, row in enumerate(LISTS)]}, NUMBERS, "model"),
        ({"status": "ok", "result": {"next": None, "points": RECORDS}}, KEYS, "next"),
        ({"embeddings": LISTS, "doc_ids": KEYS, "classes": ["a", "b"]}, KEYS, "classes"),
        ({"ids": KEYS, "embeddings": LISTS, "metadatas": [{"page": 1}] * 30}, KEYS, "metadatas.page"),
        ({"X": LISTS, "y": [0.5] * 30}, NUMBERS, '"y"'),
        ({"dim": 64, "embeddings": dict(zip(KEYS, LISTS, strict=True))}, KEYS, "dim"),
        ({"train": LISTS, "other": LISTS[:3]}, NUMBERS, "other"),
        ([{"id": key, "embedding": [row]} for key, row in zip(KEYS, LISTS, strict=True)], KEYS, ""),
        ([*RECORDS[:-1], RECORDS[-1] | {"late": 1}], KEYS, "late"),
        ([record | {"sparse_values": {"indices": [3], "values": [0.5]}} for record in RECORDS], KEYS, "sparse_values"),
    ],
)
def test_json_documents(rnnd, document, keys, noted):
    Path("a.json").write_text(json.dumps(document, indent=1))
    assert noted in reads(rnnd, "a.json", keys=keys)


def test_one_row_of_json_keeps_its_key(rnnd):
    for document in ({"k0": {"embedding": LISTS[0]}}, {"data": RECORDS[0]}, {"vectors": RECORDS[:1]}, RECORDS[0]):
        write_lines("a.json", [document])
        reads(rnnd, "a.json", keys=KEYS[:1], rows=ROWS[:1])


@pytest.mark.parametrize(
    ("record", "column"),
    [
        (lambda row: {"result": {"embedding": row}, "boxes": [[0.5, 1.5], [2.5, 3.5]]}, None),
        (lambda row: {"vector": {"image": row[::-1], "text": row}}, "vector.text"),
        (lambda row: {"query": {"embedding": row[::-1]}, "doc": {"embedding": row}}, "doc.embedding"),
    ],
)
def test_a_line_of_json_with_several_lists_is_still_one_row(rnnd, record, column):
    write_lines("a.jsonl", map(record, LISTS))
    reads(rnnd, "a.jsonl", *["--column", column] * bool(column))
    assert not column or column in rnnd.refusal("peek", "a.jsonl")


def test_json_documents_may_be_long_or_one_a_line(rnnd):
    Path("a.json").write_text(json.dumps({"vectors": [{"values": row, "text": "x" * 600_000} for row in LISTS]}))
    assert np.array_equal(rnnd.peek("a.json", "--id-column", "none")[0].values, ROWS)
    parts = slice(0, 1), slice(1, 20), slice(20, 30)
    write_lines("a.jsonl", ({"ids": KEYS[part], "embeddings": LISTS[part]} for part in parts))
    reads(rnnd, "a.jsonl", keys=KEYS)
    write_lines("a.jsonl", ({"vectors": RECORDS[part]} for part in (slice(0, 20), slice(20, 29), slice(29, 30))))
    reads(rnnd, "a.jsonl", keys=KEYS)
    write_lines("a.json", [{"image_vectors": (ROWS + 1).tolist(), "text_vectors": LISTS}])
    assert "image_vectors" in rnnd.refusal("peek", "a.json") and reads(rnnd, "a.json", "--column", "text_vectors")


def test_sparse_vectors_are_made_dense_or_refused(rnnd):
    dense = np.where(np.arange(64) % 5 == np.arange(30)[:, None] % 7, ROWS, 0)
    sparse = [
        {"type": 0, "size": 64, "indices": row.nonzero()[0].tolist(), "values": row[row != 0].tolist()} for row in dense
    ]
    for first in (sparse[0], {"type": 1, "values": dense[0].tolist()}):
        write_lines("a.jsonl", ({"features": vector} for vector in [first, *sparse[1:]]))
        reads(rnnd, "a.jsonl", rows=dense)
    sizeless = [{"indices": [1, 5], "values": [0.5, 0.25]}] * 3
    write_lines("a.jsonl", sizeless)
    pq.write_table(pa.table({"embedding": sizeless}), "a.parquet")
    assert all("sparse" in rnnd.refusal("peek", name) for name in ("a.jsonl", "a.parquet"))


@pytest.mark.parametrize("scale", [1, 1 / 32])
@pytest.mark.parametrize("dtype", ["f2", "f4", "f8"])
def test_the_type_of_packed_bytes_is_told_from_them(rnnd, dtype, scale):
    rows = (ROWS * scale).astype("f2")
    cells = [row.astype(dtype).tobytes() for row in rows]
    pq.write_table(pa.table({"embedding": cells}), "a.parquet")
    write_lines("a.jsonl", ({"embedding": base64.b64encode(cell).decode()} for cell in cells))
    for name in ("a.parquet", "a.jsonl"):
        assert ("note:" in reads(rnnd, name, rows=rows)) == (dtype != "f4")
        assert not reads(rnnd, name, "--dim", 64, rows=rows)


def test_packed_bfloat16_is_not_half_as_many_floats(rnnd):
    pq.write_table(pa.table({"embedding": [row.view("u2")[1::2].tobytes() for row in ROWS]}), "a.parquet")
    assert "bfloat16" in rnnd.refusal("peek", "a.parquet")


def test_a_column_per_value_and_its_rivals(rnnd):
    frame = pd.DataFrame(ROWS, columns=NAMES)
    frame[sorted(NAMES)].assign(year=2020).to_parquet("a.parquet")
    assert "year" in reads(rnnd, "a.parquet")
    frame.assign(bbox=[[1.5, 2.0, 3.0, 4.0]] * 30).to_parquet("a.parquet")
    assert "v0-v63" in rnnd.refusal("peek", "a.parquet")
    assert "bbox" in reads(rnnd, "a.parquet", "--column", "v0-v63")
    pq.write_table(pa.table({"embedding": [[row] for row in LISTS[:-1]] + [LISTS[:2]]}), "a.parquet")
    assert "row 29: it has a matrix" in rnnd.refusal("peek", "a.parquet")


def test_a_range_index_goes_on_from_file_to_file(rnnd):
    frame = pd.DataFrame({"embedding": list(ROWS)})
    Path("parts").mkdir()
    frame[:10].to_parquet("parts/0.parquet")
    frame[10:].to_parquet("parts/1.parquet")
    reads(rnnd, "parts")
    frame[20:].to_parquet("parts/1.parquet")
    reads(rnnd, "parts", keys=NUMBERS[:10] + NUMBERS[20:], rows=np.vstack([ROWS[:10], ROWS[20:]]))
    pq.write_table(pa.Table.from_pandas(frame.rename_axis("n")[5:]).slice(5), "cut.parquet")
    assert "recorded for 25 rows" in reads(rnnd, "cut.parquet", keys=NUMBERS[:20], rows=ROWS[10:])


def test_a_streaming_sink_counts_only_what_it_has_committed(rnnd):
    Path("out/_spark_metadata").mkdir(parents=True)
    for name, part in {"a": LISTS[:10], "b": LISTS[:10], "c": LISTS[10:]}.items():
        pq.write_table(pa.table({"embedding": part}), f"out/part-0-{name}.parquet")
    for batch, name in {"8": "b", "9.compact": "a", "10": "c"}.items():
        entry = {"path": f"s3a://elsewhere/part-0-{name}.parquet", "action": "add"}
        Path("out/_spark_metadata", batch).write_text(f"v1\n{json.dumps(entry)}")
    assert "part-0-b" in reads(rnnd, "out")
    Path("out/part-0-c.parquet").unlink()
    assert "part-0-c" in rnnd.refusal("peek", "out")


@pytest.mark.parametrize("delimiter", [" ", ","])
@pytest.mark.parametrize("words", [["v0", "v1", "v2", "v3"], ["made", "last", "week"], ["one", "id", "per", "label"]])
def test_numpys_header_costs_no_column(rnnd, words, delimiter):
    np.savetxt("a.txt", ROWS[:, :4], header=delimiter.join(words), delimiter=delimiter)
    reads(rnnd, "a.txt", rows=ROWS[:, :4])


def test_a_numbered_header_that_comes_again_is_no_row(rnnd):
    for part in (ROWS[:10], ROWS[10:]):
        pd.DataFrame(part.astype("f8")).to_csv("a.csv", index=False, mode="a")
    assert "line 12" in reads(rnnd, "a.csv", "--header", "yes")


def test_arrays_of_other_rows_are_no_keys(rnnd):
    np.savez("a.npz", embeddings=ROWS, classes=["cat", "dog"])
    assert "classes" in reads(rnnd, "a.npz")
    with h5py.File("a.h5", "w") as file:
        file["a/embeddings"], file["a/ids"], file["b/embeddings"], file["b/ids"] = ROWS, KEYS, ROWS + 1, NUMBERS[::-1]
    assert "b/embeddings" in rnnd.refusal("peek", "a.h5")
    reads(rnnd, "a.h5", "--column", "/a/embeddings", keys=KEYS)
    np.savez("a.npz", embeddings=ROWS, ids=KEYS[1:])
    assert "29 keys for 30 rows" in rnnd.refusal("peek", "a.npz")


def test_neighbours_of_rows_with_a_common_offset(rnnd):
    points = np.random.default_rng(0).random((500, 2)) * 5 + [500_000, 5_400_000]
    np.savetxt("a.csv", points, delimiter=",")
    np.save("queries.npy", points[:50])
    true = np.argsort(np.linalg.norm(points[:, None] - points, axis=2))
    rnnd("truth", "a.csv", "queries.npy", "-k", 5, "-o", "truth.npy")
    rnnd("knn", "a.csv", "-k", 1, "-o", "knn.npy")
    assert (np.load("truth.npy") == true[:50, :5]).all() and (np.load("knn.npy") == true[:, 1:2]).mean() > 0.98
    assert "offset" in rnnd.peek("a.csv")[1]


def other_columns(count):
    """Returns a column in each of Arrow's memory layouts, which a reader must skip correctly to reach a later one."""
    numbers, words = pa.array(range(count), pa.int32()), pa.array([None, "long enough to lie apart"] * (count // 2))
    kinds = pa.array([0, 1] * (count // 2), pa.int8())
    return {
        "null": pa.nulls(count),
        "flag": numbers.cast(pa.bool_()),
        "day": numbers.cast(pa.date32()),
        "price": numbers.cast(pa.decimal128(20, 2)),
        "views": words.cast(pa.string_view()),
        "large": words.cast(pa.large_binary()),
        "coded": words.dictionary_encode(),
        "runs": pc.run_end_encode(words),
        "map": pa.array([{"a": 1.5}] * count, pa.map_(pa.string(), pa.float64())),
        "records": pa.array([[{"a": 0.5, "b": "text"}]] * count),
        "list_view": pa.array([["a"]] * count, pa.list_view(pa.string())),
        "sparse": pa.UnionArray.from_sparse(kinds, [numbers, words]),
        "dense": pa.UnionArray.from_dense(kinds, numbers, [numbers, words]),
    }


LONG_KEYS = [key * (1 + at % 9) for at, key in enumerate(KEYS)]


@pytest.mark.parametrize(
    ("ids", "keys"),
    [
        (pa.array(LONG_KEYS, pa.string_view()), LONG_KEYS),
        (pa.array(LONG_KEYS, pa.large_string()), LONG_KEYS),
        (pa.array(LONG_KEYS).dictionary_encode(), LONG_KEYS),
        (pa.array(range(-9, 21)).cast(pa.decimal128(25, 0)), list(map(str, range(-9, 21)))),
        (pa.array(range(2**64 - 30, 2**64), pa.uint64()), list(map(str, range(2**64 - 30, 2**64)))),
        (pa.array(range(30), pa.float32()), NUMBERS),
    ],
)
def test_every_layout_of_arrow_beside_every_type_of_key(rnnd, ids, keys):
    vectors = pa.array([{"n": 1, "embedding": row} for row in LISTS])
    table = pa.table(other_columns(30) | {"nested": vectors, "id": ids})
    for new, codec in ((pa.ipc.new_file, "lz4"), (pa.ipc.new_stream, None)):
        with new("a.arrow", table.schema, options=pa.ipc.IpcWriteOptions(compression=codec)) as writer:
            writer.write_table(table, max_chunksize=7)
        reads(rnnd, "a.arrow", keys=keys)
    pq.write_table(table.drop_columns(["runs", "list_view", "sparse", "dense"]), "a.parquet")
    reads(rnnd, "a.parquet", keys=keys)


def test_an_arrow_dictionary_may_grow_or_be_replaced(rnnd):
    for grows in (True, False):
        batches = []
        for end in (10, 20, 30):
            start = 0 if grows else end - 10
            ids = pa.DictionaryArray.from_arrays(pa.array(range(end - 10 - start, end - start)), KEYS[start:end])
            batches.append(pa.record_batch({"id": ids, "embedding": LISTS[end - 10 : end]}))
        options = pa.ipc.IpcWriteOptions(emit_dictionary_deltas=grows, use_legacy_format=not grows)
        with pa.ipc.new_stream("a.arrow", batches[0].schema, options=options) as writer:
            writer.write_table(pa.Table.from_batches(batches))
        reads(rnnd, "a.arrow", keys=KEYS)


def test_damage_to_an_arrow_file_causes_no_panic(rnnd):
    table = pa.table(other_columns(4) | {"id": pa.array(LONG_KEYS[5:9], pa.string_view()), "embedding": [[0.5]] * 4})
    with pa.ipc.new_stream("a.arrow", table.schema) as writer:
        writer.write_table(table)
    whole, rng, codes = Path("a.arrow").read_bytes(), np.random.default_rng(0), set()
    for _ in range(300):
        damaged = np.frombuffer(whole, "u1").copy()
        damaged[rng.integers(len(whole), size=3)] = rng.choice([0, 1, 127, 255], 3)
        damaged.tofile("a.arrow")
        done = rnnd.run("peek", "a.arrow")
        assert "panicked" not in done.stderr
        codes.add(done.returncode)
    assert codes == {0, 1}
