"""The folder of a sharded index, on a shared file system or behind a URL."""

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
TEMPORARY = ".rnnd-"


def sync(path: str) -> None:
    """Writes a file through to the disk, as far as its file system can."""
    with open(path, "r+b") as file:
        try:
            os.fsync(file.fileno())
        except OSError as error:
            if error.errno not in (errno.ENOTSUP, errno.EOPNOTSUPP, errno.EINVAL, errno.ENOSYS):
                raise


class Folder:
    """A folder that tasks can take with them. Each connects by itself: with Hadoop's S3 settings if `spark` has any,
    and otherwise with its own machine's credentials."""

    def __init__(self, path: str | os.PathLike[str], spark: SparkSession) -> None:
        self.address = address_of(os.fspath(path))
        self._s3_options = s3_options(os.fspath(path), settings_of(spark))
        if self._s3_options and "region" not in self._s3_options:
            self._s3_options["region"] = fs.resolve_s3_region(self.address.split("/")[2])

    def _locate(self, name: str = "") -> tuple[fs.FileSystem, str]:
        if self._s3_options:
            system, root = fs.S3FileSystem(**self._s3_options), unquote(self.address.removeprefix("s3://")).rstrip("/")
        elif "://" in self.address:
            system, root = fs.FileSystem.from_uri(self.address)
        else:
            system, root = fs.LocalFileSystem(), self.address
        return system, posixpath.join(root, name) if name else root

    def sizes(self) -> dict[str, int]:
        """Each file's, by its name."""
        system, root = self._locate()
        return {entry.base_name: entry.size for entry in system.get_file_info(fs.FileSelector(root))}

    def prepare(self) -> None:
        """Makes the folder, unless it holds someone else's files."""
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
        """Copies a file in, whole or not at all. Two tasks that put the same one do no harm."""
        system, final = self._locate(name)
        # An object store shows a file only once it is whole, and its moves are copies that are limited or missing.
        can_rename = system.type_name in ("local", "hdfs")
        target = self._locate(f"{TEMPORARY}{uuid.uuid4().hex}.tmp")[1] if can_rename else final
        fs.copy_files(local, target, source_filesystem=fs.LocalFileSystem(), destination_filesystem=system)
        if system.type_name == "local":
            sync(target)
        if can_rename:
            system.move(target, final)

    @contextmanager
    def local_file(self, name: str) -> Iterator[str]:
        """The path of a file, or of a copy of it on this machine."""
        system, path = self._locate(name)
        if isinstance(system, fs.LocalFileSystem):
            yield path
            return
        with tempfile.TemporaryDirectory() as scratch:
            copy = os.path.join(scratch, name)
            fs.copy_files(path, copy, source_filesystem=system, destination_filesystem=fs.LocalFileSystem())
            yield copy

    def commit(self, manifest: Manifest, sizes: list[int]) -> None:
        """Writes the manifest if its shards are there with these `sizes`, and then removes the index that it replaces."""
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
