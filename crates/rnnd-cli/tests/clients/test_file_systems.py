"""Tests of saving on file systems that refuse some system calls, as Lustre, SMB, FUSE mounts and exFAT do.

A small C library, loaded with `LD_PRELOAD`, makes the chosen call fail with the chosen error number.
"""

import errno
import os
import subprocess
from pathlib import Path

import numpy as np
import pytest

SOURCE = r"""
#define _GNU_SOURCE
#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

/* Returns whether the environment has this variable. If so, it sets errno to the variable's value, and creates a file
   with the variable's name, so that a test can tell that the call was made. */
static int refuses(const char *variable) {
    const char *number = getenv(variable);
    if (!number) return 0;
    fclose(fopen(variable, "w"));
    errno = atoi(number);
    return 1;
}

static int refuses_sync(int file) {
    struct stat about;
    return !fstat(file, &about) && refuses(S_ISDIR(about.st_mode) ? "REFUSE_folder_sync" : "REFUSE_sync");
}

int flock(int file, int how) { return refuses("REFUSE_flock") ? -1 : syscall(SYS_flock, file, how); }
int fchmod(int file, mode_t mode) { return refuses("REFUSE_fchmod") ? -1 : syscall(SYS_fchmod, file, mode); }
int fsync(int file) { return refuses_sync(file) ? -1 : syscall(SYS_fsync, file); }
int fdatasync(int file) { return refuses_sync(file) ? -1 : syscall(SYS_fdatasync, file); }
"""


@pytest.fixture
def refuse(rnnd, monkeypatch):
    """Builds `x.rnnd`, and gives a function `(call, number)` that makes `call` fail with that errno from then on."""
    subprocess.run(["cc", "-shared", "-fPIC", "-o", "refusing.so", "-x", "c", "-"], input=SOURCE.encode(), check=True)
    np.save("rows.npy", np.random.default_rng(0).random((100, 4)))
    rnnd("build", "rows.npy", "-o", "x.rnnd")
    monkeypatch.setenv("LD_PRELOAD", os.path.abspath("refusing.so"))
    return lambda call, number: monkeypatch.setenv(f"REFUSE_{call}", str(number))


@pytest.mark.parametrize(
    ("call", "number"),
    [
        ("flock", errno.ENOSYS),
        ("flock", errno.ENOLCK),
        ("flock", errno.ENOTSUP),
        ("sync", errno.ENOTSUP),
        ("folder_sync", errno.EINVAL),
        ("fchmod", errno.EPERM),
        ("fchmod", errno.ENOTSUP),
    ],
)
def test_a_save_does_without(rnnd, refuse, call, number):
    refuse(call, number)
    Path("x.rnnd").chmod(0o600)
    for command in (["add", "x.rnnd", "rows.npy"], ["build", "rows.npy", "-o", "shards", "--shards", 2]):
        done = rnnd.run(*command)
        assert done.returncode == 0 and ("cannot take turns" in done.stderr) == (call == "flock"), done.stderr
    assert Path(f"REFUSE_{call}").exists() and rnnd("info", "x.rnnd")[0]["vectors"] == 200
    assert Path("x.rnnd").stat().st_mode & 0o777 == 0o600


@pytest.mark.parametrize("call", ["flock", "sync", "fchmod"])
def test_a_real_failure_still_stops_a_save(rnnd, refuse, call):
    refuse(call, errno.EIO)
    assert "Input/output error" in rnnd.refusal("add", "x.rnnd", "rows.npy")
    assert rnnd("info", "x.rnnd")[0]["vectors"] == 100 and not list(Path().glob(".rnnd-*"))


def test_without_locks_a_writer_does_not_undo_another(rnnd, refuse):
    refuse("flock", errno.ENOSYS)
    os.mkfifo("slow.npy")
    with subprocess.Popen([rnnd.binary, "add", "x.rnnd", "slow.npy"], stderr=subprocess.PIPE, text=True) as first:
        # Opening the pipe blocks until the first writer opens it to read its rows, by which time it has loaded the
        # index.
        with open("slow.npy", "wb") as pipe:
            rnnd("remove", "x.rnnd", 7)
            pipe.write(Path("rows.npy").read_bytes())
        assert "saved it meanwhile" in first.stderr.read() and first.wait() == 1
    assert rnnd("info", "x.rnnd")[0]["vectors"] == 99
