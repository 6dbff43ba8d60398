"""The folder of a sharded index, on a shared file system or behind a URL."""

import errno
import os
import posixpath
import re
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager

from pyarrow import fs

from .._rnnd import Manifest

MANIFEST = "manifest"
TEMPORARY = ".rnnd-"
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
    return ("s3" if scheme in ("s3a", "s3n") else scheme) + (":" if rest.startswith("//") else "://") + rest


def sync(path: str) -> None:
    """As far as the file system can."""
    with open(path, "r+b") as file:
        try:
            os.fsync(file.fileno())
        except OSError as error:
            if error.errno not in (errno.ENOTSUP, errno.EOPNOTSUPP, errno.EINVAL, errno.ENOSYS):
                raise


class Folder:
    """Only its address is pickled, so each executor connects with its own credentials."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.address = address_of(os.fspath(path))

    def _locate(self, name: str = "") -> tuple[fs.FileSystem, str]:
        is_url = "://" in self.address
        system, root = fs.FileSystem.from_uri(self.address) if is_url else (fs.LocalFileSystem(), self.address)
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
        with tempfile.NamedTemporaryFile() as file:
            file.write(manifest.to_bytes())
            file.flush()
            self.put(file.name, MANIFEST)
        for name in present:
            if name in replaced or name.startswith(TEMPORARY):
                system, path = self._locate(name)
                system.delete_file(path)
