"""Tests of reading files that NumPy, h5py, pyarrow and safetensors wrote. NumPy reads the search results back."""

import uuid
from pathlib import Path

import h5py
import ml_dtypes
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyarrow import feather
from safetensors.numpy import save_file

ROWS = np.random.default_rng(0).integers(0, 100, (700, 9))
SQUARES = ((ROWS[:20, None] - ROWS) ** 2).sum(axis=2)
NEAREST = np.argsort(SQUARES, axis=1, kind="stable")[:, :5]


def reads_rows(rnnd, *args):
    """Builds an index from `args`, asserts by exact searches that it holds `ROWS`, and returns its element type."""
    built = rnnd("build", *args, "-o", "x.rnnd")[0]
    np.save("query.npy", ROWS[:20])
    rnnd("search", "x.rnnd", "query.npy", "-k", 5, "--exact", "-o", "ids.npy", "--distances", "distances.npy")
    assert (built["vectors"], built["dim"]) == ROWS.shape
    assert (np.load("ids.npy") == NEAREST).all()
    assert (np.load("distances.npy") == np.sort(SQUARES, axis=1)[:, :5]).all()
    return built["element_type"]


TYPES = {"<f2": "f16", ">f2": "f16", "u1": "u8", "i1": "i8"} | dict.fromkeys(
    ["<f4", ">f4", ">f8", "<i2", ">u4", "<i8"], "f32"
)


@pytest.mark.parametrize("dtype", TYPES)
def test_arrays_of_every_type(rnnd, dtype):
    rows = ROWS.astype(dtype)
    np.save("c.npy", rows)
    np.save("f.npy", np.asfortranarray(rows))
    for name, options in (
        ("plain.h5", {}),
        ("packed.HDF5", {"compression": "gzip", "shuffle": True, "chunks": (64, 4)}),
    ):
        with h5py.File(name, "w") as file:
            file.create_dataset("train", data=rows, **options)
    save_file({"weights": rows.astype(rows.dtype.newbyteorder("=")), "bias": rows[0].astype("f4")}, "a.safetensors")
    for name in ("c.npy", "f.npy", "plain.h5", "packed.HDF5", "a.safetensors"):
        assert reads_rows(rnnd, name) == TYPES[dtype]


def test_bfloat16_keeps_its_type_and_joins_float32(rnnd):
    save_file({"v": ROWS.astype(ml_dtypes.bfloat16)}, "all.safetensors")
    assert reads_rows(rnnd, "all.safetensors") == "bf16"
    for types in ((ml_dtypes.bfloat16, "f4"), ("f4", ml_dtypes.bfloat16)):
        for name, rows, dtype in zip(("a.safetensors", "b.safetensors"), np.split(ROWS, [300]), types, strict=True):
            save_file({"v": rows.astype(dtype)}, name)
        for flags in ((), ("--memory", "1G")):
            assert reads_rows(rnnd, "a.safetensors", "b.safetensors", *flags) == "f32"


def test_objects_are_never_unpickled(rnnd):
    np.save("a.npy", ROWS.astype(object))
    assert "objects" in rnnd.refusal("build", "a.npy", "-o", "x.rnnd")


def test_an_ann_benchmarks_file_supplies_metric_queries_and_truth(rnnd):
    units = ROWS / np.linalg.norm(ROWS, axis=1, keepdims=True)
    with h5py.File("set.hdf5", "w") as file:
        file.attrs["distance"] = "angular"
        file["train"], file["test"] = ROWS.astype("f4"), ROWS[:20].astype("f4")
        file["neighbors"] = np.argsort(-units[:20] @ units.T, axis=1)[:, :10].astype("i4")
    assert rnnd("build", "set.hdf5", "-o", "x.rnnd")[0]["metric"] == "cosine"
    report = rnnd("eval", "x.rnnd", "set.hdf5")[0]
    assert report["queries"] == 20 and report["points"][0]["recall"] >= 0.99
    assert "fewer than k" in rnnd.refusal("eval", "x.rnnd", "set.hdf5", "--truth", "set.hdf5", "-k", 11)


@pytest.mark.parametrize(
    ("dtype", "kept", "codec"),
    [("f4", "f32", "snappy"), ("f8", "f32", "zstd"), ("f2", "f16", "gzip"), ("i1", "i8", "lz4")],
)
def test_parquet_shards_with_string_ids(rnnd, dtype, kept, codec):
    vectors = pa.FixedSizeListArray.from_arrays(ROWS.astype(dtype).ravel(), ROWS.shape[1])
    table = pa.table({"text": ["a"] * len(ROWS), "id": [f"doc{row}" for row in range(len(ROWS))], "emb": vectors})
    Path("shards").mkdir()
    for part in range(2):
        pq.write_table(table.slice(350 * part, 350), f"shards/{part}.parquet", compression=codec, row_group_size=300)
    assert reads_rows(rnnd, "shards") == kept
    assert [hit["label"] for hit in rnnd("search", "x.rnnd", "query.npy", "-k", 5)[0]["hits"]] == [
        f"doc{row}" for row in NEAREST[0]
    ]
    assert rnnd("build", "shards", "-o", "x.rnnd", "--limit", 400)[0]["vectors"] == 400


@pytest.mark.parametrize(
    ("columns", "cause"),
    [
        ({"v": [[1.0, 2.0], [1.0]]}, "row 1: its vector has 1 values"),
        ({"v": [[1.0], None]}, "row 1: its vector is missing"),
        ({"v": [[1.0, None]]}, "null"),
        ({"a": [[1.0]], "b": [[2.0]]}, "--column"),
        ({"id": [4, 4], "v": [[1.0], [2.0]]}, "repeated"),
    ],
)
def test_faulty_parquet_is_refused(rnnd, columns, cause):
    pq.write_table(pa.table(columns), "a.parquet")
    assert cause in rnnd.refusal("build", "a.parquet", "-o", "x.rnnd")


def test_cut_files_are_refused(rnnd):
    pq.write_table(pa.table({"v": list(ROWS)}), "a.parquet")
    with h5py.File("a.h5", "w") as file:
        file["train"] = ROWS
    save_file({"v": ROWS}, "a.safetensors")
    for path in map(Path, ("a.parquet", "a.h5", "a.safetensors")):
        path.write_bytes(path.read_bytes()[:-100])
        assert path.name in rnnd.refusal("build", path, "-o", "x.rnnd")


def test_npz_and_arrow(rnnd):
    np.savez("plain.npz", ROWS)
    np.savez_compressed("packed.npz", embeddings=ROWS.astype("f4"))
    table = pa.table({"input_ids": [[101, row, 102] for row in range(len(ROWS))], "embedding": list(ROWS.astype("f4"))})
    feather.write_feather(table, "a.feather", chunksize=300)
    with pa.ipc.new_stream("data-00000-of-00001.arrow", table.schema) as stream:
        stream.write_table(table, max_chunksize=300)
    for name in ("plain.npz", "packed.npz", "a.feather", "data-00000-of-00001.arrow"):
        assert reads_rows(rnnd, name) == "f32"
    np.savez("objects.npz", ROWS.astype(object))
    assert "objects" in rnnd.refusal("build", "objects.npz", "-o", "x.rnnd")


def test_parquet_with_uuids_and_spark_ml_vectors(rnnd):
    keys = [uuid.UUID(int=row << 100 | 7) for row in range(len(ROWS))]
    fields = {"type": pa.int8(), "size": pa.int32(), "indices": pa.list_(pa.int32()), "values": pa.list_(pa.float64())}
    dense = [{"type": 1, "values": row} for row in ROWS[1:].tolist()]
    sparse = {"type": 0, "size": 9, "indices": ROWS[0].nonzero()[0].tolist(), "values": ROWS[0][ROWS[0] > 0].tolist()}
    columns = {
        "id": pa.array([key.bytes for key in keys], pa.uuid()),
        "features": pa.array([sparse, *dense], pa.struct(fields)),
    }
    pq.write_table(pa.table(columns), "a.parquet")
    reads_rows(rnnd, "a.parquet")
    assert rnnd("search", "x.rnnd", "query.npy")[3]["hits"][0]["label"] == str(keys[3])


def test_a_vibe_file_of_normalized_rows(rnnd):
    with h5py.File("set.hdf5", "w") as file:
        file.attrs["distance"] = "normalized"
        file["train"] = ROWS / np.linalg.norm(ROWS, axis=1, keepdims=True)
    assert rnnd("build", "set.hdf5", "-o", "x.rnnd")[0]["metric"] == "cosine"
