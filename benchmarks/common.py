"""Timing, and where results go."""

import os
import platform
import time
from multiprocessing import Pool
from pathlib import Path

import pandas as pd
from tqdm import tqdm

RESULTS = Path(__file__).resolve().parents[1] / "docs" / "results"


def side_by_side(*functions, repeats=3):
    """Return each function's best time, running them in turn so that all share the machine."""
    best = [float("inf")] * len(functions)
    for _ in range(repeats):
        for index, function in enumerate(functions):
            # BLAS threads spin for a while after a call, which would slow the next function.
            time.sleep(0.3)
            start = time.perf_counter()
            function()
            best[index] = min(best[index], time.perf_counter() - start)
    return best


def in_parallel(function, items, title):
    """Return the result for each item, from one process on each core."""
    with Pool() as pool:
        return list(tqdm(pool.imap(function, items), title, len(items)))


def save_table(name, rows):
    """Print a list of dicts, and write it where the docs read it."""
    table = pd.DataFrame(rows)
    RESULTS.mkdir(exist_ok=True)
    table.to_csv(RESULTS / f"{name}.csv", index=False)
    print(f"\n{table.to_string(index=False)}\n", flush=True)


def save_figure(name, figure):
    RESULTS.mkdir(exist_ok=True)
    figure.savefig(RESULTS / f"{name}.png", dpi=100, metadata={"Software": None})


def machine():
    """Describe where the timings were made."""
    threads = os.environ.get("OMP_NUM_THREADS", "default")
    return (
        f"{os.cpu_count()} {platform.machine()} cores, {platform.system()}, "
        f"Python {platform.python_version()}, BLAS threads: {threads}"
    )
