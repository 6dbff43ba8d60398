"""Installs the C library outside the checkout, and runs C and C++ programs against it under AddressSanitizer."""

import os
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

import rnnd

ROOT, HERE = Path(__file__).parents[3], Path(__file__).parent
BUILT = Path(os.environ.get("CARGO_TARGET_DIR", ROOT / "target")).resolve() / "debug"


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """Gives a function that compiles a source file with pkg-config's flags, runs it, and returns its output.

    The program runs in a folder that holds `python.rnnd`, an index that Python saved.
    """
    folder = tmp_path_factory.mktemp("c")
    subprocess.run([ROOT / "crates/rnnd-c/install", folder / "prefix", BUILT], check=True)
    rows = np.stack([np.arange(2000), np.ones(2000)], axis=1)
    index = rnnd.build(
        rows, keys=[f"chunk é{at}" for at in range(2000)], labels=[f"doc{at // 10}" for at in range(2000)]
    )
    index.save(folder / "python.rnnd")
    settings = os.environ | {"PKG_CONFIG_PATH": f"{folder}/prefix/lib/pkgconfig", "ASAN_OPTIONS": "detect_leaks=1"}

    def compile_and_run(compiler, source, is_static=False):
        asked = ["pkg-config", "--cflags", "--libs", *["--static"] * is_static, "rnnd"]
        flags = subprocess.check_output(asked, env=settings, text=True)
        flags = flags.replace("-lrnnd_c", "-l:librnnd_c.a") if is_static else f"{flags} -Wl,-rpath,{folder}/prefix/lib"
        checks = [
            "-Wall",
            "-Wextra",
            "-pedantic",
            "-Werror",
            "-g",
            "-fsanitize=address,undefined",
            "-fno-sanitize-recover",
        ]
        copy = shutil.copy(source, folder)
        subprocess.run([*compiler, *checks, copy, "-o", "program", "-pthread", *flags.split()], cwd=folder, check=True)
        done = subprocess.run(
            [folder / "program"], cwd=folder, env=settings, capture_output=True, text=True, check=False
        )
        assert (done.returncode, done.stderr) == (0, "")
        return done.stdout

    compile_and_run.folder = folder
    return compile_and_run


@pytest.mark.parametrize("is_static", [False, True])
def test_a_c_program(run, is_static):
    assert run(["cc", "-std=c99"], HERE / "program.c", is_static) == f"rnnd {rnnd.__version__} passed\n"
    assert rnnd.load(run.folder / "c.rnnd").search([7.0, 1.0], 1)[0].tolist() == ["new"]


def test_a_cpp_program(run):
    assert run(["c++", "-std=c++17"], HERE / "program.cpp") == "passed\n"


def example_in(page):
    return re.search(r"```c\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)[1]


def test_the_example_in_the_docs(run, tmp_path):
    (tmp_path / "example.c").write_text(example_in("docs/c.md"))
    assert run(["cc", "-std=c99"], tmp_path / "example.c") == "row 1 at 0.25\nrow 0 at 3.25\n"


def test_the_lines_in_the_readme(run, tmp_path):
    (tmp_path / "readme.c").write_text(f"""
        #include <rnnd.h>
        #include <stdio.h>
        int main(void) {{
          const float values[] = {{0, 0, 1, 1, 3, 2}}, query[] = {{3, 3}};
          size_t count = 3, dim = 2, found = 0;
          rnnd_index *index;
          rnnd_hit hits[10];
          {example_in("README.md")}
          if (status == RNND_OK) printf("%d hits, from row %d", (int)found, (int)hits[0].id);
          rnnd_index_free(index);
        }}
    """)
    assert run(["cc", "-std=c99"], tmp_path / "readme.c") == "3 hits, from row 2"
