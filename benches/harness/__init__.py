"""Benchmarks of rnnd beside its peers. `benches/run` sets them up and runs them."""

import os
from pathlib import Path

# The OpenBLAS inside Faiss takes a CPU that it does not know for a very old one, and then runs five times slower. It
# reads this variable when it is loaded, so its kernels are named here, before any module imports Faiss.
_CPU = Path("/proc/cpuinfo").read_text()
if " avx2 " in _CPU:
    os.environ["OPENBLAS_CORETYPE"] = "SkylakeX" if " avx512f " in _CPU else "Haswell"
