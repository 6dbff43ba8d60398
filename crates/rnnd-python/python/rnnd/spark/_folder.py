"""Reads and writes the folder of a sharded index, on a shared file system or behind a URL.

The folder has a file for each shard, and a *manifest* that lists them. `rnnd.spark.build` writes the manifest last, so
readers see either the old index or the new one. `rnnd.spark.knn_join` reads the manifest and the shards to search them.
"""

import errno
import os
import posixpath
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from urllib.parse import unquote

from pyarrow import fs
from pyspark.sql import SparkSession

from .._rnnd import Manifest
from ._hadoop import address_of, s3_options, settings_of

MANIFEST = "manifest"
# The prefix of the names of files that are still being written.
TEMPORARY = ".rnnd-"


def sync(path: str) -> None:
    """Flushes a file to the disk. It is no error if the file system does not support that."""
    with open(path, "r+b") as file:
        try:
            os.fsync(file.fileno())
        except OSError as error:
            if error.errno not in (errno.ENOTSUP, errno.EOPNOTSUPP, errno.EINVAL, errno.ENOSYS):
                raise


class Folder:
    """The location of a sharded index, in a form that can be pickled and sent to Spark's tasks.

    It holds no connection. Each process connects by itself, with Hadoop's S3 settings if `spark` has any that apply to
    `path`, and otherwise with its own machine's credentials.
    """

    def __init__(self, path: str | os.PathLike[str], spark: SparkSession) -> None:
        self.address = address_of(os.fspath(path))
        self._s3_options = s3_options(os.fspath(path), settings_of(spark))
        if self._s3_options and "region" not in self._s3_options:
            self._s3_options["region"] = fs.resolve_s3_region(self.address.split("/")[2])

    def _locate(self, name: str = "") -> tuple[fs.FileSystem, str]:
        """Connects to the file system, and returns it with the path of the file `name`, or of the folder itself."""
        if self._s3_options:
            system, root = fs.S3FileSystem(**self._s3_options), unquote(self.address.removeprefix("s3://")).rstrip("/")
        elif "://" in self.address:
            system, root = fs.FileSystem.from_uri(self.address)
        else:
            system, root = fs.LocalFileSystem(), self.address
        return system, posixpath.join(root, name) if name else root

    def sizes(self) -> dict[str, int]:
        """Returns the size in bytes of each file in the folder, by the file's name."""
        system, root = self._locate()
        return {entry.base_name: entry.size for entry in system.get_file_info(fs.FileSelector(root))}

    def prepare(self) -> None:
        """Creates the folder if needed. Raises ValueError if it holds unrelated files and no index."""
        system, root = self._locate()
        system.create_dir(root)
        names = self.sizes()
        foreign = sorted(name for name in names if not Manifest.is_own_name(name))
        if foreign and MANIFEST not in names:
            raise ValueError(
                f"{self.address} holds {foreign[0]}, and is no sharded index; choose an empty or new folder"
            )

    def read_manifest(self) -> Manifest:
        system, path = self._locate(MANIFEST)
        with system.open_input_stream(path) as file:
            return Manifest(file.read())

    def put(self, local: str, name: str) -> None:
        """Copies the file `local` into the folder as `name`, so that it appears whole or not at all.

        Two tasks may safely put the same file at once.
        """
        system, final = self._locate(name)
        # A local path or HDFS gets a temporary file and a rename. Anything else is taken for an object store like S3,
        # and written directly: it shows a file only once that is whole, and its moves are limited or unsupported.
        can_rename = system.type_name in ("local", "hdfs")
        target = self._locate(f"{TEMPORARY}{uuid.uuid4().hex}.tmp")[1] if can_rename else final
        fs.copy_files(local, target, source_filesystem=fs.LocalFileSystem(), destination_filesystem=system)
        if system.type_name == "local":
            sync(target)
        if can_rename:
            system.move(target, final)

    @contextmanager
    def local_file(self, name: str) -> Iterator[str]:
        """Yields a local path of the file `name`: its own path, or that of a temporary download."""
        system, path = self._locate(name)
        if isinstance(system, fs.LocalFileSystem):
            yield path
            return
        with tempfile.TemporaryDirectory() as scratch:
            copy = os.path.join(scratch, name)
            fs.copy_files(path, copy, source_filesystem=system, destination_filesystem=fs.LocalFileSystem())
            yield copy

    def commit(self, manifest: Manifest, sizes: list[int]) -> None:
        """Makes the new index current by writing its manifest, and then deletes the old shards and temporary files.

        It first checks that each shard's file is there with its size in `sizes`, and raises OSError otherwise.
        """
        present = self.sizes()
        for name, size in zip(manifest.names, sizes, strict=True):
            if name not in present:
                raise OSError(f"{name} is not in {self.address}; the driver and all executors must share that folder")
            if present[name] != size:
                raise OSError(f"{name} in {self.address} has {present[name]} of its {size} bytes; build again")
        try:
            replaced = set(self.read_manifest().names) - set(manifest.names)
        except (OSError, ValueError):
            replaced = set()
        with tempfile.TemporaryDirectory() as scratch:
            Path(scratch, MANIFEST).write_bytes(manifest.to_bytes())
            self.put(os.path.join(scratch, MANIFEST), MANIFEST)
        for name in present:
            if name in replaced or name.startswith(TEMPORARY):
                system, path = self._locate(name)
                system.delete_file(path)
