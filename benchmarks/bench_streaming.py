"""Fixed-effects Poisson from Parquet, in bounded memory. STREAM_ROWS sets a smaller size."""

import os
import re
import tempfile
import time
import warnings
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd

import torchest as te
from benchmarks.data import count_panel, names

ROWS = int(os.environ.get("STREAM_ROWS", "50000000"))
ROWS_PER_FILE, PERIODS, K = 1_000_000, 10, 5
FORMULA = f"y ~ {' + '.join(names(K))} | unit + year"


def write_files(folder, count):
    units = ROWS_PER_FILE // PERIODS
    for number in range(count):
        frame = count_panel(units, PERIODS, K, seed=number).drop(columns=["w", "state"])
        frame["unit"] += number * units
        frame.to_parquet(folder / f"{number:04}.parquet", use_dictionary=False)
    return sorted(folder.iterdir())


def fit_files(paths):
    """The table of results, the CPU seconds, and the peak memory of the whole process."""
    warnings.simplefilter("ignore", te.TorchestWarning)
    start = time.process_time()
    table = te.fepois(FORMULA, te.stream(paths, cache=False), device="cpu").tidy()
    peak = re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]
    return table, time.process_time() - start, 1024 * int(peak)


def in_new_process(paths):
    with get_context("spawn").Pool(1) as pool:
        return pool.apply(fit_files, (paths,))


def test_poisson_from_parquet(timed, note):
    work = f"fixed-effects Poisson from Parquet, {ROWS:,} rows"
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore", te.TorchestWarning)
        paths = write_files(Path(folder), ROWS // ROWS_PER_FILE)
        on_disk = sum(path.stat().st_size for path in paths)
        table, seconds, peak = timed(work, "torchest", lambda: in_new_process(paths), rounds=1)
        in_memory = te.fepois(FORMULA, pd.concat(map(pd.read_parquet, paths[:2]))).tidy()
        streamed = te.fepois(FORMULA, te.stream(paths[:2])).tidy()
    note(f"{work}: {on_disk / 1e9:.2f} GB on disk, peak {peak / 1e9:.2f} GB, {seconds:.0f} CPU s")
    np.testing.assert_allclose(streamed.iloc[:, :2], in_memory.iloc[:, :2], rtol=1e-10)
    truth = np.linspace(0.3, -0.2, K)
    assert (abs(table["Estimate"] - truth) < 5 * table["Std. Error"]).all()
    assert peak < 2e9
