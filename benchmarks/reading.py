"""A dated log of a million rows, with gaps: ``python -m benchmarks.reading``."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import control_secure as cs

from .common import save_table, side_by_side
from .records import response
from .simulation import random_plant, run

ROWS, LOST = 1_000_000, 0.001


def main():
    rng = np.random.default_rng(0)
    plant, u = random_plant(rng, 4, 1, 4), rng.standard_normal((ROWS, 1))
    y = run(plant, u)
    y += 0.05 * y.std(axis=0) * rng.standard_normal(y.shape)
    behavior = cs.learn_behavior(response(u[:4000], y[:4000]))
    table = pd.DataFrame(np.c_[u, y], columns=[*behavior.inputs, *behavior.sensors])
    table.insert(0, "time", pd.date_range("2024-01-01", periods=ROWS, freq="s"))
    gappy = table.copy()
    gappy[list(behavior.sensors)] = np.where(rng.random(y.shape) < LOST, np.nan, y)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "log.csv"
        gappy[rng.random(ROWS) > LOST / 10].to_csv(path, index=False, float_format="%.5f")
        ours, bare = side_by_side(
            lambda: cs.read_log(path, inputs=behavior.inputs),
            lambda: pd.read_csv(path, parse_dates=["time"]),
        )
        live = cs.read_log(path, inputs=behavior.inputs)
    gaps, whole = side_by_side(
        lambda: cs.identify_attacks(behavior, live),
        lambda: cs.identify_attacks(behavior, response(u, y)),
        repeats=1,
    )
    rows = {
        "read_log, over pandas.read_csv with parsed dates": ours / bare,
        "identify_attacks, over the same record without gaps": gaps / whole,
    }
    save_table("reading", [{"Time": case, "Ratio": f"{x:.1f}"} for case, x in rows.items()])


if __name__ == "__main__":
    main()
