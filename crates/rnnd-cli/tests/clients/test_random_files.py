"""Checks that rnnd reads files as the library that wrote them reads them back.

One test writes random files with pandas, pyarrow, Hugging Face datasets and h5py. `RNND_RANDOM_FILES` sets their
number, and pytest's `-s` shows the count of each outcome. Each writer, such as `parquet`, takes a random generator, and
returns the path with the vectors and keys that its library reads back.

The other test surrounds the vectors with unrelated columns of every type, which the `with_*` functions write.
"""

import os
import re
import zipfile
from collections import Counter
from functools import partial
from pathlib import Path

import datasets
import h5py
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyarrow import feather

FILES = int(os.environ.get("RNND_RANDOM_FILES", "300"))
# Parts of the error messages with which rnnd may rightly refuse a random file, as ambiguous or incomplete.
FAIR_REFUSALS = (
    "could be rows or columns",
    "could be in the field",
    "it has the splits",
    "its values are in other files",
    "its values were never written",
)


def pick(rng, *options):
    return options[rng.integers(len(options))]


def random_rows(rng, *types):
    dtype = np.dtype(pick(rng, *types))
    shape = pick(rng, 1, 2, 9, 70, 300), pick(rng, 5, 8, 33)
    return (rng.normal(size=shape) if dtype.kind == "f" else rng.integers(0, 120, shape)).astype(dtype)


def random_keys(rng, count):
    start, step = pick(rng, 0, 1, 500), pick(rng, 1, 3, -2)
    numbers = rng.choice(2**40, count, replace=False)
    return pick(rng, range(start, start + step * count, step), numbers.tolist(), [f"doc é{n}" for n in numbers])


def random_frame(rng, types, can_index=True):
    """Returns a random frame, and a function that extracts its vectors and keys once it has been read back."""
    rows = random_rows(rng, *types)
    stem, name = pick(rng, "x", "dim_", "embedding_"), pick(rng, "embedding", "vector", "bert")
    columns = pick(rng, [name], [name], [f"{stem}{at}" for at in range(rows.shape[1])])
    frame = pd.DataFrame({name: list(rows)}) if len(columns) == 1 else pd.DataFrame(rows, columns=columns)
    if rng.random() < 0.5:
        frame.insert(pick(rng, 0, len(columns)), "score", rng.random(len(rows)))
    key = pick(rng, None, "id", "doc_id", *["pmid", ""] * can_index)
    if key in ("id", "doc_id"):
        frame.insert(pick(rng, 0, frame.shape[1]), key, random_keys(rng, len(rows)))
    elif key is not None:
        frame.index = pd.Index(random_keys(rng, len(rows)), name=key or None)

    def contents(back):
        values = np.stack(back[name]) if len(columns) == 1 else back[columns].to_numpy()
        return values, back.get(key, back.index)

    return frame, contents


def parquet(rng):
    frame, contents = random_frame(rng, ("f2", "f4", "f4", "f8", "i1", "u1", "i4"))
    frame.to_parquet(
        "a.parquet",
        compression=pick(rng, None, "snappy", "zstd", "gzip", "lz4", "brotli"),
        row_group_size=pick(rng, None, 7, 100),
        use_dictionary=pick(rng, True, False),
        use_byte_stream_split=pick(rng, False, False, ["score", "embedding.list.element", "bert.list.element", "x0"]),
        data_page_version=pick(rng, "1.0", "2.0"),
        data_page_size=pick(rng, None, 256),
        write_batch_size=pick(rng, None, 50),
        use_compliant_nested_type=pick(rng, True, False),
        index=pick(rng, None, None, True),
    )
    return "a.parquet", *contents(pd.read_parquet("a.parquet"))


def arrow(rng):
    frame, contents = random_frame(rng, ("f2", "f4", "f8", "u1", "i8"))
    table, (new, open_) = pa.Table.from_pandas(frame), pick(rng, *ARROW_FORMS)
    options = pa.ipc.IpcWriteOptions(compression=pick(rng, None, "lz4", "zstd"))
    with new("a.arrow", table.schema, options=options) as writer:
        writer.write_table(table, max_chunksize=pick(rng, None, 7))
    return "a.arrow", *contents(open_(Path("a.arrow").read_bytes()).read_pandas())


ARROW_FORMS = (pa.ipc.new_file, pa.ipc.open_file), (pa.ipc.new_stream, pa.ipc.open_stream)


def json(rng):
    form = pick(rng, *({"orient": orient} for orient in ("columns", "index", "split", "table", "records")), JSON_LINES)
    frame, contents = random_frame(rng, ("f4", "f8"), can_index=form["orient"] not in ("records", "table"))
    frame.to_json("a.json", indent=0 if "lines" in form else pick(rng, 0, 2), **form)
    guesses = {} if form["orient"] == "table" else {"convert_axes": False, "dtype": False}
    return "a.json", *contents(pd.read_json("a.json", convert_dates=False, **guesses, **form))


JSON_LINES = {"orient": "records", "lines": True}


def dataset(rng):
    rows = random_rows(rng, "f2", "f4", "f8")
    value, dim = datasets.Value(rows.dtype.name), rows.shape[1]
    kind = pick(rng, datasets.Sequence(value), datasets.Sequence(value, dim), datasets.Array2D((1, dim), value.dtype))
    columns = {"embedding": list(rows[:, None] if isinstance(kind, datasets.Array2D) else rows)}
    columns |= {"id": list(random_keys(rng, len(rows))), "input_ids": [[101, 7]] * len(rows)}
    made = datasets.Dataset.from_dict(columns).cast_column("embedding", kind)
    made = made.shuffle(1) if rng.random() < 0.3 else made
    folder, splits = f"set-{rng.integers(2**60)}", pick(rng, [], [], [], ["train"], ["train", "test"])
    if splits:
        datasets.DatasetDict(dict.fromkeys(splits, made)).save_to_disk(folder)
    else:
        made.save_to_disk(folder, num_shards=min(len(rows), pick(rng, 1, 3, 12)))
    back = datasets.load_from_disk(folder)
    pick(rng, len, lambda back: back.map(lambda row: {"n": 1}), lambda back: back.shuffle(2))(back)
    back = (datasets.load_from_disk(folder)["train"] if splits else datasets.load_from_disk(folder))[:]
    return folder, np.reshape(back["embedding"], rows.shape), back["id"]


def hdf5_options(rng, rows, shape):
    """Returns random arguments for h5py's `create_dataset`, which choose the storage layout and the filters."""
    properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    layout = pick(rng, "contiguous", "compact", "external", *["chunked"] * 9)
    if layout == "compact" and rows.nbytes < 60_000:
        properties.set_layout(h5py.h5d.COMPACT)
        return {"dcpl": properties}
    if layout != "chunked":
        return {"external": "values.bin"} if layout == "external" else {}
    largest = tuple(pick(rng, axis, axis, axis + 1, 3 * axis + 2, None) for axis in shape)
    chunks = tuple(min(most or 99, pick(rng, 1, 3, 16, axis)) for axis, most in zip(shape, largest, strict=True))
    options = {"maxshape": largest, "chunks": chunks, "fillvalue": pick(rng, None, 7)}
    if rng.random() < 0.2:
        # Chunks that are allocated early and have no filters can be stored with no chunk index (the implicit index).
        properties.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
        return options | {"dcpl": properties}
    szip = ["szip"] * (int(np.prod(chunks)) >= 32 and "szip" in h5py.filters.encode)
    options |= {"compression": pick(rng, None, "gzip", "lzf", *szip), "shuffle": rng.random() < 0.4}
    is_scaled = rows.dtype.itemsize > 2 and rng.random() < 0.2
    return options | (
        {"scaleoffset": 3 if rows.dtype.kind == "f" else 0} if is_scaled else {"fletcher32": rng.random() < 0.3}
    )


def hdf5(rng):
    rows = random_rows(rng, "<f2", "<f4", "<f4", ">f4", "<f8", ">f8", "u1", "i1", ">i2", "<i8")
    count, dim = rows.shape
    shape, group = (
        pick(rng, (count, dim), (count, dim), (count, 1, dim), (count, dim, 1)),
        pick(rng, "", "", "a/", "a/b/"),
    )
    keys = pick(rng, None, np.array(random_keys(rng, count), object))
    if keys is not None:
        keys = keys.astype(pick(rng, "<i8", ">i8") if isinstance(keys[0], int) else h5py.string_dtype())
    settings = {
        "libver": pick(rng, "earliest", "v108", "v110", "latest", "latest"),
        "userblock_size": pick(rng, 0, 0, 512),
    }
    with h5py.File("a.h5", "w", track_order=rng.random() < 0.2, **settings) as file:
        values = file.create_dataset(f"{group}embeddings", shape, rows.dtype, **hdf5_options(rng, rows, shape))
        written = pick(rng, count, count, count, count // 2 + 1)
        values[:written] = rows.reshape(shape)[:written]
        if values.chunks and count > 2 and keys is None and rng.random() < 0.3:
            values.resize(count // 2, axis=0)
        if keys is not None:
            layout = pick(rng, {}, {"chunks": (1,), "maxshape": (pick(rng, None, 2 * count),), "compression": "lzf"})
            file.create_dataset(f"{group}ids", data=keys, **layout)
        file["classes"] = np.arange(count + 1)
    with h5py.File("a.h5") as file:
        values = file[f"{group}embeddings"][:].reshape(-1, dim)
        back = range(len(values)) if keys is None else file[f"{group}ids"][:]
    return "a.h5", values, [key.decode() if isinstance(key, bytes) else key for key in back]


def unrelated_arrow_columns(count):
    """Returns a column of each Arrow type, under names that do not suggest vectors or keys."""
    whole, text, lists = pa.array([1] * count), pa.array(["a"] * count), [["a", None]] * count
    numbers = [f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)] + ["float16", "float32", "float64"]
    times = [pa.date64(), pa.time64("us"), pa.timestamp("ns", "UTC"), pa.duration("s")]
    decimals = [pa.decimal32(5, 0), pa.decimal64(12, 2), pa.decimal128(30, 0), pa.decimal256(50, 3)]
    texts = [pa.string(), pa.large_string(), pa.string_view(), pa.binary(), pa.large_binary(), pa.binary_view()]
    of_lists = [pa.list_, pa.large_list, pa.list_view, pa.large_list_view, lambda item: pa.list_(item, 2)]
    choices = pa.array([0] * count, pa.int8())
    columns = [
        *(pa.array(np.ones(count, kind)) for kind in [*numbers, "bool"]),
        *(pa.array([0] * count, kind) for kind in [*times, pa.date32(), pa.time32("ms"), *decimals]),
        *(text.cast(kind) for kind in [*texts, pa.binary(1)]),
        *(pa.array(lists, kind(pa.string())) for kind in of_lists),
        pa.nulls(count),
        pa.array([(1, 2, 3)] * count, pa.month_day_nano_interval()),
        pa.array([[("a", 1)]] * count, pa.map_(pa.string(), pa.int8())),
        pa.array([{"a": {"b": ["c"]}, "d": None}] * count),
        pa.array([[[1.5, 2], [3, 4]]] * count),
        pa.array([[1, 2]] * count),
        pa.array([bytes(16)] * count, pa.uuid()),
        pa.array(["{}"] * count, pa.json_()),
        pa.array([1] * count, pa.bool8()),
        pa.FixedShapeTensorArray.from_numpy_ndarray(np.ones((count, 2, 2))),
        text.dictionary_encode(),
        pa.ListArray.from_arrays(range(count + 1), text.dictionary_encode()),
        pa.RunEndEncodedArray.from_arrays([count], ["a"]),
        pa.UnionArray.from_sparse(choices, [whole, text]),
        pa.UnionArray.from_dense(choices, pa.array(range(count), pa.int32()), [whole, text]),
    ]
    return {f"other_{letters(at)}": column for at, column in enumerate(columns)}


def letters(number):
    """Spells `number` in letters, since rnnd would take names such as `x0, x1, x2` for the columns of one vector."""
    return "".join("abcdefghij"[int(digit)] for digit in str(number))


def with_pyarrow(rows, keys, path):
    others = unrelated_arrow_columns(len(rows))
    if path.endswith("parquet"):
        for name in list(others):
            try:
                pq.write_table(pa.table({name: others[name]}), path)
            except pa.ArrowNotImplementedError:
                del others[name]
    table = pa.table(others | {"id": keys, "embedding": list(rows)})
    pq.write_table(table, path) if path.endswith("parquet") else feather.write_feather(table, path)


def with_datasets(rows, keys, path):
    count, image = len(rows), {"bytes": b"\x89PNG", "path": None}
    kinds = {
        "label": (datasets.ClassLabel(names=["a"]), 0),
        "picture": (datasets.Image(decode=False), image),
        "grid": (datasets.Array3D((2, 2, 2), "int8"), np.ones((2, 2, 2), "i1")),
        "translation": ({"de": datasets.Value("string"), "en": datasets.Value("string")}, {"de": "a", "en": "b"}),
        "mask": (datasets.List(datasets.Value("bool")), [True, False]),
        "spans": (datasets.LargeList({"start": datasets.Value("int32")}), [{"start": 1}]),
        "when": (datasets.Value("timestamp[s]"), 0),
    }
    features = {name: kind for name, (kind, _) in kinds.items()}
    features |= {"id": datasets.Value("int64"), "embedding": datasets.List(datasets.Value("float32"))}
    columns = {name: [value] * count for name, (_, value) in kinds.items()} | {"id": keys, "embedding": rows}
    datasets.Dataset.from_dict(columns, datasets.Features(features)).save_to_disk(path)


def with_polars(rows, keys, path):
    numbers = [getattr(pl, f"{sign}Int{bits}") for sign in ("", "U") for bits in (8, 16, 32, 64, 128)]
    others = [pl.Float16, pl.Float64, pl.Boolean, pl.Date, pl.Time, pl.Datetime("ns"), pl.Duration(), pl.Decimal(30, 2)]
    columns = [pl.lit(1).cast(kind) for kind in numbers + others]
    columns += [pl.lit("a").cast(kind) for kind in (pl.String, pl.Binary, pl.Categorical, pl.Enum(["a"]))]
    columns += [pl.lit(None), pl.lit([1], pl.List(pl.Int128)), pl.lit(["a"], pl.Array(pl.String, 1)), pl.struct(a=1)]
    frame = pl.DataFrame({"id": keys, "embedding": rows})
    frame = frame.select(*(column.alias(f"other_{letters(at)}") for at, column in enumerate(columns)), pl.all())
    frame.write_parquet(path) if path.endswith("parquet") else frame.write_ipc(path)


def unrelated_numpy_arrays(count):
    kinds = ["?", "i1", "u8", "f2", "f8", "g", "c8", "c16", "S3", "V5", [("a", "i4"), ("b", "f8", 2)]]
    return {f"other_{letters(at)}": np.ones(count, kind) for at, kind in enumerate(kinds)} | {"format": 1, "none": []}


def with_numpy(rows, keys, path):
    others = {kind: np.ones(len(rows), kind) for kind in ("U3", "O", "M8[s]", "m8[s]")}
    np.savez(path, **unrelated_numpy_arrays(len(rows)), **others, ids=keys, embeddings=rows)
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("README.txt", "notes")


def with_h5py(rows, keys, path):
    count = len(rows)
    with h5py.File(path, "w", libver=Path(path).stem) as file:
        file.update(unrelated_numpy_arrays(count), ids=keys, embeddings=rows)
        kinds = [h5py.vlen_dtype("u1"), h5py.vlen_dtype("f4"), h5py.string_dtype(), h5py.enum_dtype({"a": 0})]
        kinds += [h5py.ref_dtype, h5py.regionref_dtype, h5py.opaque_dtype("M8[s]"), np.dtype("(2,2)i4")]
        for at, kind in enumerate(kinds):
            file.create_dataset(f"special_{letters(at)}", (count,), kind)
        layout = h5py.VirtualLayout(rows.shape, "f4")
        layout[:] = h5py.VirtualSource("elsewhere.h5", "rows", rows.shape)
        file.create_virtual_dataset("view", layout)
        file.create_dataset("outside", (count,), "f4", external="outside.bin")
        file.update(empty=h5py.Empty("f4"), type=np.dtype("f4"), loop=file, nowhere=h5py.SoftLink("/missing"))


@pytest.mark.parametrize(
    ("writer", "path"),
    [
        *((writer, path) for writer in (with_pyarrow, with_polars) for path in ("a.arrow", "a.parquet")),
        (with_datasets, "set"),
        (with_numpy, "a.npz"),
        (with_h5py, "earliest.h5"),
        (with_h5py, "latest.h5"),
    ],
)
def test_unrelated_columns_of_every_type_change_nothing(rnnd, writer, path):
    rows, keys = np.random.default_rng(0).normal(size=(70, 5)).astype("f4"), list(range(900, 970))
    writer(rows, keys, path)
    found, said = rnnd.peek(path)
    assert found and np.array_equal(found.values, rows) and found.keys == list(map(str, keys)), said
    assert "left out" in said


def test_each_file_is_read_as_its_library_reads_it_or_is_refused_with_the_cause(rnnd):
    datasets.disable_progress_bars()
    writers, counts, faults = (parquet, hdf5, json, hdf5, arrow, dataset), Counter(), []
    for seed in range(FILES):
        writer = writers[seed % len(writers)]
        path, values, keys = writer(np.random.default_rng(seed))
        found, errors = rnnd.peek(path)
        if found is None:
            outcome = next(filter(partial(re.search, string=errors), FAIR_REFUSALS), None)
        else:
            is_equal = found.values.shape == values.shape and np.allclose(found.values, values, rtol=1e-6, atol=1e-9)
            outcome = "equal" if is_equal and found.keys == list(map(str, keys)) else None
        counts[writer.__name__, outcome] += 1
        if outcome is None:
            faults.append((seed, writer.__name__, errors.strip()))
    print(counts)
    assert not faults
    assert sum(counts[writer.__name__, "equal"] for writer in set(writers)) > 0.85 * FILES
