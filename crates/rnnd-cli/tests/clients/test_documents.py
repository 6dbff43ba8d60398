"""Tests of labels on the command line, where each row is a chunk and its label is the document that it came from."""

from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest

WRITERS = {
    "csv": lambda table, path: table.to_csv(path, index=False),
    "jsonl": lambda table, path: table.to_json(path, orient="records", lines=True),
    "parquet": pd.DataFrame.to_parquet,
}


@pytest.mark.parametrize("extension", WRITERS)
@pytest.mark.parametrize("key", [int, "chunk{}".format])
def test_documents_are_found_paged_replaced_and_removed(rnnd, extension, key):
    def save(name, places, documents):
        vectors = [[at + 0.5, 1.5] for at in places]
        table = pd.DataFrame({"id": [key(at) for at in places], "doc_id": documents, "embedding": vectors})
        WRITERS[extension](table, f"{name}.{extension}")
        return f"{name}.{extension}"

    def found(*flags):
        [answer] = rnnd("search", "x.rnnd", query, *flags)
        return [(hit.get("key", hit["id"]), hit["label"]) for hit in answer["hits"]]

    query = save("query", [0], [0])
    rnnd(
        "build",
        save("rows", range(30), [100 + at // 10 for at in range(30)]),
        "--label-column",
        "doc_id",
        "-o",
        "x.rnnd",
    )
    assert found("--per-label", 1) == [(key(0), "100"), (key(10), "101"), (key(20), "102")]
    assert found("-k", 2, "--page", 6) == [(key(10), "101"), (key(11), "101")] and found("--page", 4) == []
    [report] = rnnd("add", "x.rnnd", save("new", [15, 40], [101, 101]), "--label-column", "doc_id", "--replace-labels")
    assert (report["added"], report["removed"], report["vectors"]) == (2, 10, 22)
    assert rnnd("remove", "x.rnnd", 100, "--by", "label")[0]["removed"] == 10
    assert found("--per-label", 1) == [(key(15), "101"), (key(20), "102")]
    assert "doc" in rnnd.refusal("build", query, "--label-column", "doc", "-o", "y.rnnd")


def nearest(rnnd, *flags):
    """The id and the label of each hit in `x.rnnd`, for a query at the origin."""
    np.save("origin.npy", np.zeros((1, 2), "f4"))
    [answer] = rnnd("search", "x.rnnd", "origin.npy", *flags)
    return [(hit["id"], hit["label"]) for hit in answer["hits"]]


def save_chunks(documents):
    vectors = [[at + 0.5, 1.5] for at in range(len(documents))]
    pd.DataFrame({"doc": documents, "embedding": vectors}).to_parquet("rows.parquet")


def test_labels_stay_when_a_file_gives_the_keys(rnnd):
    save_chunks(["a", "a", "b"])
    Path("keys.txt").write_text("7\n8\n9\n")
    rnnd("build", "rows.parquet", "--keys", "keys.txt", "--label-column", "doc", "-o", "x.rnnd")
    assert nearest(rnnd) == [(7, "a"), (8, "a"), (9, "b")]


@pytest.mark.parametrize("path", ["/doc", "chunks/doc", "/other/doc"])
def test_labels_in_hdf5_are_named_by_their_path(rnnd, path):
    with h5py.File("rows.h5", "w") as file:
        file["chunks/embedding"] = np.array([[0.5, 1], [1.5, 1], [2.5, 1]], "f4")
        file[path] = [b"a", b"a", b"b"]
    rnnd("build", "rows.h5", "--label-column", path, "-o", "x.rnnd")
    assert nearest(rnnd) == [(0, "a"), (1, "a"), (2, "b")]


def test_a_list_of_names_may_have_ids_or_labels(rnnd):
    Path("names.txt").write_text("1\n")
    save_chunks(["a", "a", "b"])
    rnnd("build", "rows.parquet", "--label-column", "doc", "-o", "x.rnnd")
    assert nearest(rnnd, "--among", "names.txt") == [(1, "a")]
    assert rnnd("remove", "x.rnnd", "--keys", "names.txt")[0]["removed"] == 1

    save_chunks([0, 0, 1])
    rnnd("build", "rows.parquet", "--label-column", "doc", "-o", "x.rnnd")
    assert nearest(rnnd, "--among", "names.txt", "--by", "id") == [(1, "0")]
    assert nearest(rnnd, "--among", "names.txt", "--by", "label") == [(2, "1")]
