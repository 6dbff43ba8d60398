"""The folder of a sharded index, on a shared file system or behind a URL."""

import os
import posixpath
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager

from pyarrow import fs

from .._rnnd import Manifest

MANIFEST = "manifest"
TEMPORARY = ".rnnd-"


class Folder:
    """Only its address is pickled, so each executor connects with its own credentials."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.address = os.fspath(path) if "://" in os.fspath(path) else os.path.abspath(path)

    def _locate(self, name: str = "") -> tuple[fs.FileSystem, str]:
        is_url = "://" in self.address
        system, root = fs.FileSystem.from_uri(self.address) if is_url else (fs.LocalFileSystem(), self.address)
        return system, posixpath.join(root, name) if name else root

    def names(self) -> set[str]:
        system, root = self._locate()
        return {entry.base_name for entry in system.get_file_info(fs.FileSelector(root))}

    def prepare(self) -> None:
        """Makes the folder, unless it holds someone else's files."""
        system, root = self._locate()
        system.create_dir(root)
        names = self.names()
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
        system, temporary = self._locate(f"{TEMPORARY}{uuid.uuid4().hex}.tmp")
        fs.copy_files(local, temporary, source_filesystem=fs.LocalFileSystem(), destination_filesystem=system)
        if isinstance(system, fs.LocalFileSystem):
            with open(temporary, "r+b") as file:
                os.fsync(file.fileno())
        system.move(temporary, self._locate(name)[1])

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

    def commit(self, manifest: Manifest) -> None:
        """Writes the manifest, and then removes the index that it replaces."""
        present = self.names()
        if missing := set(manifest.names) - present:
            raise OSError(
                f"{min(missing)} is not in {self.address}; the driver and all executors must share that folder"
            )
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
