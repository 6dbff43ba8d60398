"""Tests of labels on the command line, where each row is a chunk and its label is the document that it came from."""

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
