"""Benchmarks of rnnd beside other nearest-neighbour libraries. `benches/run` sets them up and runs them."""

import os
from pathlib import Path

# The OpenBLAS inside Faiss treats a CPU that it does not recognise as a very old one, and then runs five times slower.
# OPENBLAS_CORETYPE tells it which kernels to use. OpenBLAS reads that variable when it is loaded, so the variable is
# set here, before any module imports Faiss.
_CPU = Path("/proc/cpuinfo").read_text()
if " avx2 " in _CPU:
    os.environ["OPENBLAS_CORETYPE"] = "SkylakeX" if " avx512f " in _CPU else "Haswell"
