"""Tests of reading vectors of bits from files, and of exporting their index to the real Faiss."""

import faiss
import numpy as np
import pandas as pd
import pytest

PATTERNS = np.random.default_rng(0).random((50, 128)) < 0.5
BITS = PATTERNS[np.arange(3000) % 50] ^ (np.random.default_rng(1).random((3000, 128)) < 0.1)
PACKED = np.packbits(BITS, axis=1)
HASHES = pd.DataFrame({"path": [f"{at}.jpg" for at in range(3000)], "phash": [row.tobytes().hex() for row in PACKED]})
WRITERS = {
    "packed.npy": lambda path: np.save(path, PACKED),
    "booleans.npy": lambda path: np.save(path, BITS),
    "signed.npy": lambda path: np.save(path, (PACKED.astype(int) - 128).astype("i1")),
    "numbers.csv": lambda path: np.savetxt(path, PACKED, "%d", ","),
    "hashes.csv": lambda path: HASHES.to_csv(path, index=False),
    "hashes.txt": lambda path: HASHES["phash"].to_csv(path, index=False, header=False),
    "hashes.jsonl": lambda path: HASHES.to_json(path, orient="records", lines=True),
    "hashes.parquet": HASHES.to_parquet,
    "bytes.parquet": HASHES.assign(phash=[row.tobytes() for row in PACKED]).to_parquet,
    "booleans.parquet": pd.DataFrame({"fingerprint": list(BITS), "is_drug": BITS[:, 0]}).to_parquet,
    "booleans.feather": pd.DataFrame({"fingerprint": list(BITS), "is_drug": BITS[:, 0]}).to_feather,
}


@pytest.mark.parametrize("path", WRITERS)
def test_each_form_of_a_file_gives_the_true_distances(rnnd, path):
    WRITERS[path](path)
    assert rnnd("build", path, "--metric", "hamming", "-o", "x.rnnd")[0]["dim"] == 16
    [answer] = rnnd("search", "x.rnnd", path, "--limit", 1, "--exact")
    assert [hit["distance"] for hit in answer["hits"]] == sorted((BITS ^ BITS[0]).sum(axis=1))[:10]


def test_floats_are_refused_and_can_be_the_originals(rnnd):
    floats = (BITS - 0.5) * np.random.default_rng(2).random(BITS.shape)
    (
        np.save("floats.npy", floats),
        np.save("bits.npy", BITS),
        np.save("query.npy", BITS[:1]),
        np.save("real.npy", floats[:1]),
    )
    assert "packbits" in rnnd.refusal("build", "floats.npy", "--metric", "hamming", "-o", "x.rnnd")
    rnnd("build", "bits.npy", "--metric", "hamming", "-o", "x.rnnd")
    real = ["--originals", "floats.npy", "--original-queries", "real.npy", "--original-metric", "l2"]
    [answer] = rnnd("search", "x.rnnd", "query.npy", *real)
    assert [hit["id"] for hit in answer["hits"]] == np.argsort(((floats - floats[0]) ** 2).sum(axis=1))[:10].tolist()


@pytest.mark.parametrize("removed", [[], [5, 6]])
def test_faiss_serves_an_export(rnnd, removed):
    np.save("base.npy", PACKED[100:])
    rnnd("build", "base.npy", "--metric", "hamming", "-o", "x.rnnd")
    if removed:
        rnnd("remove", "x.rnnd", *removed)
    rnnd("export", "x.rnnd", "--to", "faiss", "-o", "out")
    index = faiss.read_index_binary("out")
    faiss.downcast_IndexBinary(index.index if removed else index).hnsw.efSearch = 100
    distances, ids = index.search(PACKED[:100], 10)
    assert (
        np.array_equal(distances, (BITS[100:][ids] ^ BITS[:100, None]).sum(axis=2)) and not np.isin(removed, ids).any()
    )
    assert (distances <= faiss.knn_hamming(PACKED[:100], PACKED[100:], 10)[0][:, -1:]).mean() > 0.97
