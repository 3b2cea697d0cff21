"""The cross-check on the SLICOT models: ``python -m benchmarks.agreement``."""

import numpy as np
from tqdm import tqdm

import control_secure as cs

from . import records
from .common import save_table
from .simulation import Rig, needs_feedback, sampled


def checked(model, noise):
    """Return the cross-check of a record with a bias on the last sensor, and its label."""
    rng, plant = np.random.default_rng(0), sampled(model)
    rig = Rig(plant, noise, noise, feedback=needs_feedback(plant))
    clean, live, liar = rig.record(rng, 3000), rig.record(rng, 300), plant.output_labels[-1]
    live = cs.attacks.bias(live, liar, 0.5 * rig.size[-1], start=live.t[150])
    return cs.cross_check(plant, clean, live), liar


def main():
    rows, cases = [], [(*item, noise) for item in records.slicot().items() for noise in (0.0, 0.02)]
    for name, model, noise in tqdm(cases):
        result, liar = checked(model, noise)
        degrees = [pair for key, pair in result.table.items() if key.startswith("relative")]
        rows.append(
            {
                "Model": name,
                "Noise": f"{noise:.0%}",
                "Order": "{} / {}".format(*result.table["order"]),
                "Redundancy": "{} / {}".format(*result.table["redundancy"]),
                "Equal degrees": f"{sum(a == b for a, b in degrees)} of {len(degrees)}",
                "The liar": " / ".join(dict.fromkeys(result.table[f"status of {liar}"])),
                "Verdicts agree": "yes" if result.agree else "no",
            }
        )
        if result.reason:
            tqdm.write(f"{name}, {noise:.0%}: {result.reason}")
    save_table("agreement", rows)


if __name__ == "__main__":
    records.require()
    main()
