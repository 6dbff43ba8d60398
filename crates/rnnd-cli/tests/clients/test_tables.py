"""Tests of reading folders of tables (from Spark, Databricks and others), HDF5's links, and unusual columns."""

import json
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from scipy import sparse

ROWS = np.random.default_rng(0).normal(size=(40, 6)).astype("f4")


def write(path, content):
    """Writes `content` to `path`: a string as text, or a range as those `ROWS` in Parquet, with row numbers as ids."""
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    if isinstance(content, str):
        Path(path).write_text(content)
    else:
        pq.write_table(pa.table({"id": content, "embedding": list(ROWS[content])}), path)


def ids(rnnd, *args):
    """Returns the ids that rnnd reads from `args`, after asserting that each has its own row of `ROWS`."""
    found, said = rnnd.peek(*args)
    assert found is not None and np.array_equal(found.values, ROWS[[int(key) for key in found.keys]]), said
    return [int(key) for key in found.keys]


@pytest.mark.parametrize(
    ("kind", "log"),
    [
        ("Iceberg", "metadata/v1.gz.metadata.json"),
        ("Delta", "_delta_log/0.json"),
        ("Hudi", ".hoodie/hoodie.properties"),
    ],
)
def test_no_folder_of_a_table_with_a_log_is_read(rnnd, kind, log):
    write("table/data/2024/a.parquet", range(9))
    write(f"table/{log}", "{}")
    Path("shortcut").symlink_to("table/data/2024")
    assert all(kind in rnnd.refusal("peek", folder) for folder in ("table", "table/data/2024", "shortcut"))
    assert kind in rnnd.peek("table/data/2024/a.parquet")[1]


def test_only_the_files_that_databricks_has_committed_are_read(rnnd):
    names = [f"part-0-tid-{job}-{at}-c000.parquet" for at, job in enumerate([11, 22, 22, 33, 44])]
    for at, name in enumerate(names):
        write(f"out/day=1/{name}", range(at, at + 1))
    write("out/day=1/_committed_22", json.dumps({"added": [names[1]], "removed": [names[0]]}))
    write("out/day=1/_started_33", "")
    # Job 44 has no marker files, as happens after Databricks' VACUUM, so its file counts as committed.
    assert ids(rnnd, "out") == [1, 4]


def test_a_partition_follows_the_log_of_its_stream(rnnd):
    for at, name in enumerate(["day=1/part-a.parquet", "day=1/part-failed.parquet", "day=2/part-b.parquet"]):
        write(f"out/{name}", range(at, at + 1))
    write("out/_spark_metadata/0", 'v1\n{"path": "x/part-a.parquet"}\n{"path": "x/part-b.parquet"}')
    assert ids(rnnd, "out/day=1") == [0]


@pytest.mark.parametrize("names", [("train-00000-of-00001", "extra-00000-of-00001"), ("my_train1", "dev")])
def test_splits_are_joined_only_if_they_are_named(rnnd, names):
    paths = [f"data/{name}.parquet" for name in names]
    write(paths[0], range(5))
    write(paths[1], range(5, 9))
    assert "splits" in rnnd.refusal("peek", "data") and ids(rnnd, *paths) == list(range(9))


def test_parquet_in_a_folder_is_told_by_its_content_but_copies_are_left_out(rnnd):
    for at, name in enumerate(["000000_0", "000001_0.parq", "000000_0.bak", "000002_0.parquet.1"]):
        write(f"out/{name}", range(at, at + 1))
    assert ids(rnnd, "out") == [0, 1] and ".bak" in rnnd.peek("out")[1]


@pytest.mark.parametrize("libver", ["earliest", "latest"])
@pytest.mark.parametrize("others", [0, 30])
def test_hdf5_links_are_followed_or_named(rnnd, libver, others):
    Path("set").mkdir()
    with h5py.File("set/big.h5", "w") as file:
        file["rows"], file["about/ids"] = ROWS[::-1], np.arange(40)[::-1]
    with h5py.File("set/a.h5", "w", libver=libver) as file:
        file.update({f"note{at}": at for at in range(others)})
        file["train"], file["test"] = h5py.ExternalLink("/moved/big.h5", "/rows"), ROWS[:9]
        file["ids"] = h5py.ExternalLink("big.h5", "about/ids")
    assert ids(rnnd, "set/a.h5") == list(range(40))[::-1]
    Path("set/big.h5").rename("big.h5")
    assert "train" in rnnd.refusal("peek", "set/a.h5")
    assert "--id-column none" in rnnd.refusal("peek", "set/a.h5", "--column", "test")
    assert ids(rnnd, "set/a.h5", "--column", "test", "--id-column", "none") == list(range(9))


@pytest.mark.parametrize("dtype", ["i8", "S2", h5py.string_dtype()])
@pytest.mark.parametrize("layout", [{"chunks": (7, 1), "maxshape": (90, 4)}, {"chunks": (3, 2), "maxshape": (None, 5)}])
def test_hdf5_keys_in_a_column_that_may_grow_wider_stay_with_their_rows(rnnd, dtype, layout):
    with h5py.File("a.h5", "w", libver="latest") as file:
        file["embeddings"] = ROWS[::-1]
        keys = np.arange(40)[::-1, None]
        file.create_dataset("ids", data=keys if dtype == "i8" else keys.astype("S2").astype(dtype), **layout)
    assert ids(rnnd, "a.h5") == list(range(40))[::-1]


@pytest.mark.parametrize("kind", [pa.list_view, pa.large_list_view])
def test_list_views_hold_vectors(rnnd, kind):
    views = pa.array(ROWS.tolist(), kind(pa.float32())).take(np.arange(40)[::-1])
    with pa.ipc.new_file(
        "a.arrow", (table := pa.table({"id": np.arange(40)[::-1], "embedding": views})).schema
    ) as file:
        file.write_table(table)
    assert ids(rnnd, "a.arrow") == list(range(40))[::-1]


@pytest.mark.parametrize(("shape", "is_noted"), [((2, 3), True), ((1, 6), False)])
def test_a_tensor_of_several_vectors_gets_a_note(rnnd, shape, is_noted):
    table = pa.table({"embedding": pa.FixedShapeTensorArray.from_numpy_ndarray(ROWS.reshape(40, *shape))})
    pq.write_table(table, "a.parquet")
    with pa.ipc.new_stream("a.arrow", table.schema) as file:
        file.write_table(table)
    assert [("tensor" in rnnd.peek(path)[1]) for path in ("a.parquet", "a.arrow")] == [is_noted] * 2


@pytest.mark.parametrize("form", ["csr", "coo", "dia", "bsr"])
def test_only_a_real_sparse_npz_is_refused(rnnd, form):
    sparse.save_npz("sparse.npz", sparse.coo_matrix(ROWS).asformat(form))
    np.savez("dense.npz", embeddings=ROWS, format="v1", indptr=[0, 1])
    assert "sparse" in rnnd.refusal("peek", "sparse.npz") and ids(rnnd, "dense.npz") == list(range(40))


def test_row_numbers_from_1_get_a_note_and_files_are_joined_by_their_columns_names(rnnd):
    frame = pd.DataFrame(ROWS, index=range(1, 41), columns=["red", "green", "blue", "hue", "shade", "tint"])
    frame.to_csv("r.csv")
    assert "--id-column 1" in rnnd.peek("r.csv")[1] and rnnd.peek("r.csv", "--id-column", 1)[0].keys[0] == "1"
    frame[:20].to_csv("a.csv", index=False)
    frame[20:][frame.columns[::-1]].to_csv("b.csv", index=False)
    assert ids(rnnd, "a.csv", "b.csv") == list(range(40))
