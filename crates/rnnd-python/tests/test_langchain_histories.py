"""Runs random sequences of operations on a LangChain store, and checks its searches against a plain dict.

The operations include backups and restores, and about half of the calls are made by a second process.
"""

import multiprocessing
import operator
import os
import random
import shutil
import sqlite3
from contextlib import closing

import pytest
from langchain_core.embeddings import DeterministicFakeEmbedding

from rnnd.langchain import RnndVectorStore, _database

EMBEDDING = DeterministicFakeEmbedding(size=8)
DATABASE = "store/documents.sqlite"
NUMBERS = [-(2**63) - 1, -3, 0, 2, 2.5, 2**53 + 1, 2**63 - 1, 2**63, 2.0**63, 2**63 + 1, 2**64 - 1, 10**400]
WORDS = ["", "2", "red", "é"]
ORDERS = {"$gt": operator.gt, "$gte": operator.ge, "$lt": operator.lt, "$lte": operator.le}


def random_metadata(rng):
    values = [*NUMBERS, *WORDS, None]
    return {name: rng.choice([rng.choice(values), rng.sample(values, 2)]) for name in "xy" if rng.random() < 0.8}


def random_filter(rng, depth=2):
    if depth and rng.random() < 0.5:
        parts = [random_filter(rng, depth - 1) for _ in range(rng.randint(1, 3))]
        return rng.choice([{"$and": parts}, {"$or": parts}, {"$not": parts[0]}])
    name = rng.choice(["$eq", "$ne", "$in", "$nin", "$exists", *ORDERS])
    operands = {"$in": rng.sample(NUMBERS + WORDS, 4), "$nin": [None, "red"], "$exists": rng.random() < 0.5}
    return {rng.choice("xy"): {name: operands.get(name, rng.choice(NUMBERS + WORDS))}}


def passes(metadata, filter):
    """Returns whether `metadata` passes `filter`, as a reference to check the store's filters against."""
    [(field, wanted)] = filter.items()
    if field in ("$and", "$or"):
        return (all if field == "$and" else any)(passes(metadata, part) for part in wanted)
    if field == "$not":
        return not passes(metadata, wanted)
    [(name, operand)], value = wanted.items(), metadata.get(field, [])
    values = value if isinstance(value, list) else [value]
    if name == "$exists":
        return (field in metadata) == operand
    if name in ORDERS:
        alike = [one for one in values if one is not None and isinstance(one, str) == isinstance(operand, str)]
        return any(ORDERS[name](one, operand) for one in alike)
    has_one = any(one in (operand if name in ("$in", "$nin") else [operand]) for one in values)
    return has_one == (name in ("$eq", "$in"))


# The script of the second process. It opens the same store, and runs each call that it is sent, until it gets None.
SERVER = """
from rnnd.langchain import RnndVectorStore
store = RnndVectorStore(embedding, "store")
for method, args, options in iter(pipe.recv, None):
    pipe.send(getattr(store, method)(*args, **options))
"""


def restore(rng, backup):
    """Puts a `backup` in place of the store's database, either by moving a file or through SQLite's backup API."""
    # Windows cannot move a file over one that is open.
    if os.name == "posix" and rng.random() < 0.5:
        os.replace(shutil.copy(backup, "moved"), DATABASE)
    else:
        with closing(sqlite3.connect(backup)) as source, closing(sqlite3.connect(DATABASE)) as target:
            source.backup(target)


@pytest.mark.parametrize("seed", range(3))
def test_a_random_history_matches_the_model(seed, monkeypatch):
    rng, model, backups = random.Random(seed), {}, {}
    # One seed has a log of only 4 writes, so the index often falls behind the log and is compared vector by vector.
    monkeypatch.setattr(_database, "LOGGED_WRITES", [100_000, 4, 100_000][seed])
    store, (pipe, far_end) = RnndVectorStore(EMBEDDING, "store"), multiprocessing.Pipe()
    names = {"pipe": far_end, "embedding": EMBEDDING}
    other = multiprocessing.get_context("spawn").Process(target=exec, args=(SERVER, names), daemon=True)
    other.start()
    far_end.close()

    def call(method, *args, **options):
        """Calls a method on this process's store or on the second process's, chosen at random."""
        if rng.random() < 0.5:
            return getattr(store, method)(*args, **options)
        pipe.send((method, args, options))
        return pipe.recv()

    for step in range(150):
        ids, filter = [str(id) for id in rng.sample(range(300), rng.randint(1, 40))], random_filter(rng)
        match rng.choice(["add"] * 5 + ["delete", "delete by filter", "save", "open", "back up", "restore"]):
            case "add":
                model |= {id: (f"{id} at {step}", random_metadata(rng)) for id in ids}
                call("add_texts", *zip(*(model[id] for id in ids), strict=True), ids=ids)
            case "delete":
                call("delete", ids)
                model = {id: model[id] for id in model if id not in ids}
            case "delete by filter":
                call("delete", filter=filter)
                model = {id: model[id] for id in model if not passes(model[id][1], filter)}
            case "save":
                call("save")
            case "open":
                store = RnndVectorStore.load("store", EMBEDDING)
            case "back up":
                backups[shutil.copy(DATABASE, f"backup-{step}")] = dict(model)
            case "restore" if backups:
                backup = rng.choice(list(backups))
                restore(rng, backup)
                model = dict(backups[backup])
        # Half of the steps skip the searches. After a restore, new documents then often reuse the internal numbers of
        # lost ones before the index has seen the restore.
        if rng.random() < 0.5:
            continue
        # The second filter is the same at every step, so it exercises the store's cache of filters.
        for asked in (filter, {"x": {"$gt": 0}}):
            found = call("similarity_search", "anything", 1000, asked)
            expected = {id: model[id] for id in model if passes(model[id][1], asked)}
            assert {one.id: (one.page_content, one.metadata) for one in found} == expected, (step, asked)
        for id in rng.sample(sorted(model), min(len(model), 5)):
            [(nearest, distance)] = call("similarity_search_with_score", model[id][0], 1)
            assert nearest.id == id and distance < 1e-6, step
    pipe.send(None)
    other.join(60)
    assert other.exitcode == 0
