"""Runs the examples in `docs/recipes.md`, which use real texts and pictures, and checks their results."""

import re
from pathlib import Path

import numpy as np
import pytest

DOCS = Path(__file__).parents[3] / "docs"


def run(page, heading, names):
    """Runs the Python blocks under one `heading` of a page, and returns the variables that they leave.

    `names` has the variables from earlier sections, which the blocks may use.
    """
    section = (DOCS / page).read_text().split(f"\n## {heading}\n")[1].split("\n## ")[0]
    names = dict(names)
    for block in re.findall(r"```python\n(.*?)```", section, re.DOTALL):
        exec(compile(block, f"{page}: {heading}", "exec"), names)  # noqa: S102
    return names


@pytest.fixture(scope="module")
def embedded():
    return run("recipes.md", "Embed some texts", {})


def test_the_first_search(embedded):
    assert embedded["vectors"].shape == (len(embedded["chunks"]), 384) and len(embedded["chunks"]) > 500
    assert embedded["modules"][embedded["keys"][0]] == "shutil"


def test_a_parquet_file(embedded):
    names = run("recipes.md", "Search a Parquet file", embedded)
    assert names["keys"][0].startswith("shutil") and len(names["index"]) == len(embedded["chunks"])
    assert 0.8 * len(names["table"]) < len(names["cleaned"]) <= names["table"]["text"].nunique()


def test_documents(embedded):
    names = run("recipes.md", "Find documents by their chunks", embedded)
    assert names["best"][0] == "random" and len(set(names["best"])) == 3
    assert len({*names["first_page"], *names["second_page"]}) == 20
    index = names["index"]
    assert len(index.keys(index.filter(labels=["random"]))) == 2 and names["replaced"] > 10


def test_binary_embeddings(embedded):
    names = run("recipes.md", "Search binary embeddings", embedded)
    truth = np.argsort(-embedded["vectors"] @ names["query"])[:10]
    assert len(set(truth) & set(names["keys"])) >= 9 > len(set(truth) & set(names["rough_keys"]))


def test_pictures():
    names = run("recipes.md", "Find near-copies of pictures", {})
    count = len(names["tiles"])
    assert (names["stands_for"][count:] == np.arange(count)).mean() > 0.9
    assert (names["stands_for"][:count] == np.arange(count)).all() and names["keys"][0] == 7


def test_a_training_set():
    names = run("recipes.md", "Clean a training set, and check a test set for leaks", {})
    train, test, kept, leaked = (names[name] for name in ("train", "test", "kept", "leaked"))
    assert 0.7 * len(train) < len(kept) < 0.98 * len(set(train)) and len(set(kept)) == len(kept)
    repeated = set(train) & set(test)
    assert len(repeated) > 10 and repeated < {test[row] for row in leaked}


def test_langchain(embedded):
    assert run("recipes.md", "Use it in LangChain", embedded)["found"][0].id == "shares"
