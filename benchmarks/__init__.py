"""Measurements for docs/performance.md. Run each as `python -m benchmarks.NAME`."""

import os

# Before numpy loads: every figure is for one core.
for _name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS"):
    os.environ[_name] = "1"
