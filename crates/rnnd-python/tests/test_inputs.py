"""Tests of the inputs that the package takes: other libraries' columns, files, bytes, and odd sizes and types."""

import gzip
import io
import warnings

import ml_dtypes
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import rnnd
from rnnd import hnswlib
from rnnd.sklearn import NeighborsTransformer


def test_columns_of_vectors(sheet):
    rows = sheet(300, 8)
    lists, fixed = pa.array(rows.tolist()), pa.FixedSizeListArray.from_arrays(rows.ravel(), 8)
    padded = pa.concat_arrays([lists[:3], lists])[3:]
    for column in (
        padded,
        pa.chunked_array([fixed[:100], fixed[:0], fixed[100:]]),
        pa.FixedShapeTensorArray.from_numpy_ndarray(rows),
        pd.Series(list(rows)),
        pd.Series(pd.arrays.ArrowExtensionArray(padded)),
        pl.Series(rows),
        pl.Series(rows.tolist()),
    ):
        assert np.array_equal(rnnd.build(column).get(range(300)), rows)
    for make in (pa.array, pl.Series):
        for faulty, cause in (([1.0], "row 1 has 1 values"), (None, "row 1 has no vector"), ([1.0, None], "row 1")):
            with pytest.raises(ValueError, match=cause):
                rnnd.build(make([[1.0, 2.0], faulty]))


def test_tensors(sheet):
    """This is skipped without PyTorch, which is too large to be among the tests' requirements."""
    torch = pytest.importorskip("torch")
    tensor = torch.tensor(sheet(50), requires_grad=True)
    for given in (tensor, tensor.bfloat16(), tensor.half(), tensor.T.contiguous().T):
        assert np.array_equal(rnnd.build(given).get(range(50)), given.detach().float().numpy())
    sizes = [len(rnnd.build(given).to_bytes()) for given in (tensor.bfloat16(), tensor.half())]
    assert sizes[0] == pytest.approx(sizes[1], rel=0.02)


def test_bfloat16_keeps_its_size_and_mixes_with_float32_without_loss(sheet):
    floats = 1e6 * sheet(400)
    halves = floats.astype(ml_dtypes.bfloat16)
    for given in (halves, np.asfortranarray(halves)):
        index = rnnd.build(given[:300], layout="lean")
        index.add(given[300:])
        index.rebuild()
        assert len(rnnd.build(floats, layout="lean").to_bytes()) - len(index.to_bytes()) > 0.9 * halves.nbytes
        assert np.array_equal(index.search(given[7], 1)[0], [7])
        index.add(floats[:1])
        assert np.array_equal(index.get(range(401)), np.vstack([halves.astype("f4"), floats[:1]]))
    assert np.array_equal(rnnd.build(np.array([[1, 2], [65535, 4]], "u2")).get([1]), [[65535, 4]])


def test_bytes_and_file_objects(sheet):
    index = rnnd.build(sheet(500), keys=[f"k{row}" for row in range(500)])
    index.save("a.rnnd")
    data = index.to_bytes()
    with open("a.rnnd", "rb") as file:
        assert file.read() == data
    assert all(rnnd.from_bytes(kind(data)).to_bytes() == data for kind in (bytes, bytearray, memoryview))

    class Trickle(io.BytesIO):
        """A stream that takes at most 1,000 bytes in each write."""

        def write(self, piece):
            return super().write(piece[:1000])

    index.save(two := Trickle())
    index.save(two)
    two.seek(0)
    assert [rnnd.load(two).to_bytes() for _ in range(2)] == [data, data]
    with gzip.open("a.gz", "wb") as file:
        index.save(file)
    with gzip.open("a.gz") as file:
        assert rnnd.load(file).to_bytes() == data
    with pytest.raises(ValueError, match="closed file"):
        index.save(file)
    for faulty in (io.BytesIO(data[:-1]), io.BytesIO(data[:5000] + b"x" * 9 + data[5009:]), io.StringIO("text")):
        with pytest.raises(ValueError):
            rnnd.load(faulty)


def test_a_file_is_read_with_the_flags_and_the_notes_of_the_command_line(sheet):
    rows = sheet(40)
    pd.DataFrame({"id": 1, "n": range(5, 45), "embedding": list(rows), "bert": list(rows + 1)}).to_parquet("a.parquet")
    with pytest.raises(ValueError, match="id_column="):
        rnnd.build("a.parquet")
    with pytest.warns(UserWarning, match='"embedding".*column='):
        assert np.array_equal(rnnd.build("a.parquet", column="bert", id_column="n").get(5), rows[0] + 1)
    with pytest.warns(UserWarning, match="bert"):
        assert np.array_equal(rnnd.build("a.parquet", keys=range(100, 140)).get(139), rows[39])
    with pytest.raises(TypeError, match="colum"):
        rnnd.build("a.parquet", colum="bert")
    with pytest.raises(ValueError, match="no path"):
        rnnd.build(rows, column="bert")


def test_the_type_of_keys_is_the_indexs(sheet):
    index = rnnd.build(sheet(3), keys=[1, 2, 2**63 - 1])
    assert index.keys().dtype == np.int64
    index.add(sheet(1, seed=2), [2**63])
    index.remove([2**63])
    for same in (index, rnnd.from_bytes(index.to_bytes())):
        assert same.search(sheet(1), 1)[0].dtype == same.range_search(sheet(1)[0], 0)[0].dtype == np.uint64


def test_nothing_is_ordinary(sheet):
    """Empty lists and `k=0` are not errors, and give empty results."""
    index = rnnd.build(sheet(3), keys=["a", "b", "c"])
    index.add([], [])
    assert (index.upsert([], []), index.remove([]), len(index), index.get([]).shape) == (0, 0, 3, (0, 32))
    assert [index.search(*call)[1].shape for call in (([], 2), (sheet(4), 0), (sheet(1)[0], 0))] == [
        (0, 2),
        (4, 0),
        (0,),
    ]
    assert index.range_search([], 1) == ([], [])
    theirs = hnswlib.Index("l2", 32)
    theirs.init_index(9)
    theirs.add_items(sheet(3))
    assert theirs.knn_query(sheet(4), k=0)[0].shape == (4, 0)


def test_an_index_of_half_floats_rounds_what_it_is_given(sheet):
    index, more = rnnd.build(sheet(10).astype("f2")), sheet(5, seed=2)
    index.add(more)
    assert np.array_equal(index.get(range(10, 15)), more.astype("f2"))
    for scale in (1e6, 1e-9):
        with pytest.raises(ValueError, match="outside the range"):
            index.add(more * scale)


def test_a_common_offset_is_subtracted_or_warned_of():
    points = np.random.default_rng(0).random((2000, 2)) * 15 + [500_000, 5_400_000]
    np.save("points.npy", points)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        distances = rnnd.knn_graph(points, k=5)[1]
        rnnd.build(points - points.mean(axis=0) + 30)
        rnnd.build(points.round())
    true = np.sort(np.linalg.norm(points[:, None] - points, axis=2))[:, :5]
    assert np.isclose(distances, true, atol=1e-4).mean() > 0.98
    for given in (points, "points.npy"):
        with pytest.warns(UserWarning, match="offset"):
            rnnd.build(given)


def test_the_transformer_takes_what_scikit_learns_does(sheet):
    transformer = NeighborsTransformer(n_neighbors=None, random_state=np.random.RandomState(0)).fit(sheet(40))
    assert transformer.kneighbors(sheet(40), 3)[1][:, 0].tolist() == list(range(40))
