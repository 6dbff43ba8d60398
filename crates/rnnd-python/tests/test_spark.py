"""Tests of `rnnd.spark` on a local cluster with real executor processes, all on the loopback interface."""

import json
import os
import re
import shutil
import signal
import socket
import subprocess
import sys
import time
import urllib.request
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest
from pyspark.ml.linalg import Vectors
from pyspark.sql import SparkSession

import rnnd
import rnnd.spark
from rnnd.spark import _folder, _hadoop

# Made-up credentials for the local S3 server. Setting them keeps any client from contacting a cloud's metadata service.
S3_SETTINGS = {
    "AWS_ACCESS_KEY_ID": "rnnd-test",
    "AWS_SECRET_ACCESS_KEY": "rnnd-test-secret",
    "AWS_REGION": "us-east-1",
    "AWS_DEFAULT_REGION": "us-east-1",
    "AWS_EC2_METADATA_DISABLED": "true",
}


@pytest.fixture(scope="module")
def spark(tmp_path_factory):
    scratch = tmp_path_factory.mktemp("spark")
    os.environ.update(SPARK_LOCAL_IP="127.0.0.1", PYSPARK_PYTHON=sys.executable, SPARK_WORKER_DIR=str(scratch))
    os.environ.update(S3_SETTINGS)
    settings = {
        "spark.driver.host": "127.0.0.1",
        "spark.driver.bindAddress": "127.0.0.1",
        "spark.ui.enabled": "false",
        "spark.sql.shuffle.partitions": "2",
        "spark.sql.warehouse.dir": str(scratch),
    }
    session = SparkSession.builder.master("local-cluster[2,1,1024]").config(map=settings).getOrCreate()
    yield session
    session.stop()


@pytest.fixture
def s3_options(spark, tmp_path):
    """Starts MinIO on loopback with a bucket named `bucket`, and yields the query string that a URL needs for it."""
    if not (minio := shutil.which("minio")):
        assert not os.environ.get("RNND_NEEDS_S3"), "minio is not on the path"
        pytest.skip("needs minio")
    with socket.socket() as api, socket.socket() as console:
        api.bind(("127.0.0.1", 0))
        console.bind(("127.0.0.1", 0))
        address, console_address = (f"127.0.0.1:{end.getsockname()[1]}" for end in (api, console))
    (tmp_path / "minio/bucket").mkdir(parents=True)
    settings = {
        "HOME": str(tmp_path),
        "MINIO_ROOT_USER": S3_SETTINGS["AWS_ACCESS_KEY_ID"],
        "MINIO_ROOT_PASSWORD": S3_SETTINGS["AWS_SECRET_ACCESS_KEY"],
        "MINIO_UPDATE": "off",
        "MINIO_BROWSER": "off",
        "MINIO_CALLHOME_ENABLE": "off",
    }
    command = [
        minio,
        "server",
        "--quiet",
        "--address",
        address,
        "--console-address",
        console_address,
        tmp_path / "minio",
    ]
    with subprocess.Popen(command, env=settings) as server:
        try:
            direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
            for _ in range(600):
                try:
                    direct.open(f"http://{address}/minio/health/cluster").close()
                    break
                except OSError:
                    time.sleep(0.1)
            yield f"?endpoint_override={address}&scheme=http&region=us-east-1"
        finally:
            server.kill()


def frame(spark, rows, keys):
    vectors = pa.ListArray.from_arrays(np.arange(0, rows.size + 1, rows.shape[1], dtype="i4"), rows.ravel())
    return spark.createDataFrame(pa.table({"id": keys, "embedding": vectors}))


def files(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir()}


def test_a_build_and_a_join_survive_a_killed_executor(spark, sheet, recall, tmp_path):
    base, queries = sheet(6000), sheet(200, seed=2)
    rows, mark = frame(spark, base, np.arange(6000)), str(tmp_path / "killed")
    rnnd.spark.build(rows, "calm", vectors="embedding", keys="id", shards=4)

    def kill_once(batches):
        """Kills this task's executor, once, in the stage that sends rows to their shards.

        That is the first stage to read the rows after the build has created its folder.
        """
        if os.path.isdir(os.path.join(os.path.dirname(mark), "shaken")) and not os.path.exists(mark):
            process = os.getpid()
            while "java" not in Path(f"/proc/{process}/comm").read_text():
                process = int(Path(f"/proc/{process}/stat").read_text().rpartition(") ")[2].split()[1])
            assert "CoarseGrainedExecutorBackend" in Path(f"/proc/{process}/cmdline").read_text()
            Path(mark).touch()
            os.kill(process, signal.SIGKILL)
        yield from batches

    rnnd.spark.build(rows.repartition(3).mapInArrow(kill_once, rows.schema), (tmp_path / "shaken").as_uri(), shards=4)
    assert os.path.exists(mark) and files("shaken") == files("calm")

    pairs = rnnd.spark.knn_join(frame(spark, queries, np.arange(200)), "shaken", k=10).toArrow().sort_by("query_key")
    assert pairs.column_names == ["query_key", "key", "distance"]
    found, distances = (pairs[name].to_numpy().reshape(200, 10) for name in ("key", "distance"))
    assert recall(found, base, queries) >= 0.95
    assert np.allclose(distances, ((queries[:, None] - base[found]) ** 2).sum(axis=2), atol=1e-4)

    np.save("query.npy", base[77:78])
    printed = subprocess.check_output([sys.executable, "-m", "rnnd", "search", "shaken", "query.npy", "--json"])
    assert json.loads(printed)["hits"][0]["id"] == 77


def test_duplicates_mean_what_they_do_on_one_machine(spark, sheet):
    # The rows include a chain of small steps and a clump of equal rows. The shuffle spreads both over all the parts.
    chain = np.arange(300, dtype="f4")[:, None] * np.eye(32, dtype="f4")[0] + 20
    base = np.random.default_rng(0).permutation(np.vstack([sheet(2000), chain, np.full((200, 32), -9, "f4")]))
    keys = np.array([f"doc-{row:04}" for row in range(len(base))])
    rows = frame(spark, base, keys).selectExpr("*", "int(substr(id, 5)) % 3 AS `the.rank`").repartition(5)
    found = rnnd.spark.duplicates(rows, 5, priority="the.rank", parts=3).toArrow().sort_by("id")
    expected = rnnd.duplicates(base, 5, priority=np.arange(len(base)) % 3)
    assert found.to_pydict() == {"id": keys.tolist(), "kept": keys[expected].tolist()}
    assert 500 < len(set(expected)) < 2100
    with pytest.raises(ValueError, match="radius"):
        rnnd.spark.duplicates(rows, -1)


def test_a_build_and_a_join_through_s3_with_text_keys_and_empty_partitions(spark, s3_options, sheet):
    base, url = sheet(600), f"s3://bucket/an/index{s3_options}"
    rows = frame(spark, base, [f"doc-{row}" for row in range(600)])
    rnnd.spark.build(rows.limit(1), url, shards=2)
    # The partitioning column has only two values, so at least three of the five partitions are empty.
    rows = rows.repartition(5, rows.id.endswith("7"))
    rnnd.spark.build(rows, url, shards=3)
    pairs = rnnd.spark.knn_join(rows, url, k=1).collect()
    assert len(pairs) == 600 and all(pair.query_key == pair.key for pair in pairs)
    folder = _folder.Folder(url, spark)
    assert set(folder.sizes()) == {"manifest", *folder.read_manifest().names}

    # The same server is then reached through Hadoop's settings alone. The options that those give are checked before
    # the build, so that a mistake cannot make it contact another host.
    endpoint, hadoop_url = re.search(r"127[\d.:]+", s3_options)[0], "s3a://bucket/an index/café 100%"
    spark._jsc.hadoopConfiguration().set("fs.s3a.bucket.bucket.endpoint", endpoint)
    spark.conf.set("fs.s3a.connection.ssl.enabled", "false")
    spark.conf.set("fs.s3a.access.key", S3_SETTINGS["AWS_ACCESS_KEY_ID"])
    spark.conf.set("fs.s3a.secret.key", S3_SETTINGS["AWS_SECRET_ACCESS_KEY"])
    assert _hadoop.s3_options(hadoop_url, _hadoop.settings_of(spark)) == {
        "endpoint_override": endpoint,
        "scheme": "http",
        "region": "us-east-1",
        "access_key": S3_SETTINGS["AWS_ACCESS_KEY_ID"],
        "secret_key": S3_SETTINGS["AWS_SECRET_ACCESS_KEY"],
    }
    rnnd.spark.build(rows, hadoop_url, shards=1)
    assert "manifest" in _folder.Folder(hadoop_url.replace("s3a", "s3") + s3_options, spark).sizes()


def test_hadoops_forms_of_a_path(monkeypatch, tmp_path):
    monkeypatch.setattr(_hadoop, "DBFS_MOUNT", str(tmp_path))
    forms = {
        "file:/a b/%20": "/a b/%20",
        "file:///a": "file:///a",
        "dbfs:/a": f"{tmp_path}/a",
        "dbfs:/Volumes/a": "/Volumes/a",
        "s3a://bucket/a": "s3://bucket/a",
        "hdfs:/a": "hdfs:///a",
        "gs://bucket/a b#é%/%20?x=%2F": "gs://bucket/a%20b%23%C3%A9%25/%20?x=%2F",
        "a:b": f"{tmp_path}/a:b",
    }
    assert {form: _hadoop.address_of(form) for form in forms} == forms
    monkeypatch.setattr(_hadoop, "DBFS_MOUNT", str(tmp_path / "missing"))
    with pytest.raises(ValueError, match="mounted"):
        _hadoop.address_of("dbfs:/a")


def test_a_compact_store_reaches_every_shard(spark, sheet):
    base = sheet(900)
    with pytest.warns(UserWarning, match="in 2 of the shards, rounding"):
        rnnd.spark.build(frame(spark, base * 1e-9, np.arange(900)), "index", shards=2, store="f16")
    assert rnnd.load("index").store == "f16"


def test_a_self_join_of_ml_vectors_with_text_keys_finds_copies(spark):
    vectors = {"a": Vectors.dense(1, 0, 0), "b": Vectors.sparse(3, {0: 2.0}), "c": Vectors.dense(0, 1, 0)}
    rows = spark.createDataFrame(vectors.items(), ["the.name", "features"])
    rnnd.spark.build(rows, "index", "features", "the.name", shards=4, metric="cosine")
    pairs = rnnd.spark.knn_join(rows, "index", "features", "the.name", k=2).where("query_key < key and distance < 0.01")
    assert [(pair.query_key, pair.key) for pair in pairs.collect()] == [("a", "b")]
    assert sorted(rnnd.load("index").keys()) == ["a", "b", "c"]


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ((-77, None), "'-77' is null"),
        ((77, [1.0, float("nan")]), "77 has a null, NaN"),
        ((77, [1.0]), "77 does not have 2 values"),
        ((3, [1.0, 2.0]), "3 is repeated"),
    ],
)
def test_a_faulty_row_fails_the_job_with_its_key(spark, row, cause):
    rows = spark.createDataFrame(
        [row, *((key, [0.5, float(key)]) for key in range(9))], "id long, embedding array<double>"
    )
    with pytest.raises(ValueError, match=cause):
        rnnd.spark.build(rows, "index", shards=2)
    assert not Path("index/manifest").exists()
