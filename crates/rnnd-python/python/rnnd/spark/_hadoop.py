"""Paths and S3 settings as Hadoop has them, turned into what `pyarrow.fs` takes."""

import os
import re
from collections.abc import Callable
from typing import Any
from urllib.parse import quote

from pyspark.sql import SparkSession

# Gives the value of a setting of Hadoop's, or None.
Settings = Callable[[str], str | None]

# Where Databricks mounts `dbfs:/`, and the folders of that which it mounts at the top.
DBFS_MOUNT = "/dbfs"
DBFS_ROOTS = ("/Volumes/", "/Workspace/")


def address_of(path: str) -> str:
    """An absolute path, or a URL for `pyarrow.fs`. Hadoop also writes a URL with one slash, and S3's as `s3a:`."""
    # One letter before a colon is a drive.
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
    # Hadoop's URLs have spaces and letters as they are. What has been escaped already stays so.
    server, location, options = re.split(r"^(//[^/?]*)?([^?]*)", rest)[1:]
    location = quote(re.sub(r"%(?![0-9A-Fa-f]{2})", "%25", location), safe="/%:=")
    return ("s3" if scheme in ("s3a", "s3n") else scheme) + ":" + (server or "//") + location + options


def settings_of(spark: SparkSession) -> Settings:
    """Hadoop's settings as Spark's own readers see them: the session's, and otherwise the cluster's."""
    # A client of Spark Connect has no context.
    context = vars(spark).get("_jsc")

    def setting(name: str) -> str | None:
        of_cluster = context.hadoopConfiguration().get(name) if context else None
        return spark.conf.get(name, None) or of_cluster or spark.conf.get(f"spark.hadoop.{name}", None)

    return setting


def s3_options(path: str, settings: Settings) -> dict[str, Any]:
    """The arguments of `S3FileSystem` that Hadoop's `settings` give for a `path`.

    There are none if the path has options of its own, or if it is `s3:` and Hadoop names no endpoint.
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
        # Without a region, the client would ask AWS for the bucket's. AWS's own endpoints have theirs in their names.
        named = re.search(r"s3[.-](?:dualstack\.)?([a-z]{2}(?:-[a-z]+)+-\d+)\.", endpoint)
        options["region"] = options["region"] or (named[1] if named else "us-east-1")
    providers = setting("aws.credentials.provider")
    if providers.endswith("AnonymousAWSCredentialsProvider") and "," not in providers:
        options["anonymous"] = True
    elif setting("access.key"):
        options |= {name.replace(".", "_"): setting(name) for name in ("access.key", "secret.key", "session.token")}
    return {name: value for name, value in options.items() if value}
