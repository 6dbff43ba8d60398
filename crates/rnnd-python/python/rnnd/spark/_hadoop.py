"""Translates Hadoop's paths and S3 settings, which Spark users have, into those that `pyarrow.fs` takes.

The `_folder` module uses it to reach an index's folder from Python, outside the JVM.
"""

import os
import re
from collections.abc import Callable
from typing import Any
from urllib.parse import quote

from pyspark.sql import SparkSession

# A function from the name of a Hadoop setting to its value, or to None if it is not set.
Settings = Callable[[str], str | None]

# Databricks mounts `dbfs:/x` at `/dbfs/x`, except that the folders in `DBFS_ROOTS` are mounted at `/` itself.
DBFS_MOUNT = "/dbfs"
DBFS_ROOTS = ("/Volumes/", "/Workspace/")


def address_of(path: str) -> str:
    """Returns `path` as an absolute local path, or as a URL that `pyarrow.fs` opens.

    It also takes Hadoop's forms: a URL with one slash, `s3a:` or `s3n:` for S3, and `dbfs:`.
    """
    # A scheme needs at least two characters, since one letter before a colon is a Windows drive.
    if not (url := re.fullmatch(r"([A-Za-z][\w+.-]+):(/.*)", path, re.DOTALL)):
        return os.path.abspath(path)
    scheme, rest = url[1].lower(), url[2]
    if scheme == "dbfs":
        rest = "/" + rest.lstrip("/")
        if not rest.startswith(DBFS_ROOTS) and not os.path.isdir(DBFS_MOUNT):
            raise ValueError(f"{path} needs DBFS to be mounted at {DBFS_MOUNT}; use a volume or the bucket's own URL")
        return rest if rest.startswith(DBFS_ROOTS) else DBFS_MOUNT + rest
    if scheme == "file" and not rest.startswith("//"):
        return rest
    # Hadoop leaves spaces and non-ASCII letters in its URLs, but pyarrow needs them escaped. Existing escapes are kept.
    server, location, options = re.split(r"^(//[^/?]*)?([^?]*)", rest)[1:]
    location = quote(re.sub(r"%(?![0-9A-Fa-f]{2})", "%25", location), safe="/%:=")
    return ("s3" if scheme in ("s3a", "s3n") else scheme) + ":" + (server or "//") + location + options


def settings_of(spark: SparkSession) -> Settings:
    """Returns a lookup of Hadoop's settings as Spark's readers see them: the session's, or else the cluster's."""
    # A Spark Connect session has no Java context, and so cannot read the cluster's Hadoop configuration.
    context = vars(spark).get("_jsc")

    def setting(name: str) -> str | None:
        of_cluster = context.hadoopConfiguration().get(name) if context else None
        return spark.conf.get(name, None) or of_cluster or spark.conf.get(f"spark.hadoop.{name}", None)

    return setting


def s3_options(path: str, settings: Settings) -> dict[str, Any]:
    """Returns the arguments for `S3FileSystem` that Hadoop's `settings` give for `path`.

    The result is empty if the path is not an S3 URL, has a query string with its own options, or starts with `s3:`
    while Hadoop names no endpoint. A bucket's own settings take precedence over the general ones.
    """
    if not (url := re.fullmatch(r"(s3[an]?)://([^/?]+)[^?]*", path, re.IGNORECASE)):
        return {}

    def setting(name: str) -> str:
        return (settings(f"fs.s3a.bucket.{url[2]}.{name}") or settings(f"fs.s3a.{name}") or "").strip()

    scheme, _, endpoint = setting("endpoint").rpartition("://")
    if url[1].lower() == "s3" and not endpoint:
        return {}
    options: dict[str, Any] = {"region": setting("endpoint.region")}
    if endpoint:
        scheme = scheme or ("http" if setting("connection.ssl.enabled").lower() == "false" else "https")
        options |= {"endpoint_override": endpoint.rstrip("/"), "scheme": scheme}
        # Without a region, the client would contact AWS to look it up, even if the endpoint is another server. So the
        # region is taken from the name of an AWS endpoint, and is otherwise us-east-1.
        named = re.search(r"s3[.-](?:dualstack\.)?([a-z]{2}(?:-[a-z]+)+-\d+)\.", endpoint)
        options["region"] = options["region"] or (named[1] if named else "us-east-1")
    providers = setting("aws.credentials.provider")
    if providers.endswith("AnonymousAWSCredentialsProvider") and "," not in providers:
        options["anonymous"] = True
    elif setting("access.key"):
        options |= {name.replace(".", "_"): setting(name) for name in ("access.key", "secret.key", "session.token")}
    return {name: value for name, value in options.items() if value}
