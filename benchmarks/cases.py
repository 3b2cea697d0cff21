"""The accuracy cases on short windows. The tests run small versions of them."""

from collections import Counter

import control as ct
import numpy as np

import control_secure as cs

from . import oracle, records
from .records import response
from .simulation import Rig, needs_feedback, random_plant, sampled
from .windows import KINDS, WINDOW, attacked


def overdriven_mirror(windows):
    """Return the shares of healthy 200 mV windows with a sensor blamed, and undecided."""
    behavior = cs.learn_behavior(response(*records.mirror("100mV_train")))
    u, y = records.mirror("200mV_test")
    starts = np.linspace(0, len(u) - WINDOW, windows).astype(int)
    verdicts = [
        cs.identify_attacks(behavior, response(u[s : s + WINDOW], y[s : s + WINDOW]))
        for s in starts
    ]
    return np.mean([bool(v.attacked) for v in verdicts]), np.mean(
        [bool(v.undecided) for v in verdicts]
    )


def smallest_bias(trials, sizes, seed=0):
    """Return how often each bias, in noise deviations, is named: by us, and by an oracle.

    The oracle knows the plant, its state and the noise. It tests every onset
    on every sensor, at a limit simulated for the same false-alarm rate.
    """
    rng = np.random.default_rng(seed)
    rig = Rig(ct.c2d(cs.plants.mass_spring_damper(), 1.3), 0.05, 0.0)
    noise, counts = 0.05 * rig.size, np.zeros((2, len(sizes)))

    def ratios(errors):
        sums = np.cumsum(errors[::-1], axis=0) / np.sqrt(np.arange(1, 501))[:, None]
        return np.abs(sums).max(axis=0)

    limit = np.quantile([ratios(rng.standard_normal((500, 3))).max() for _ in range(5000)], 0.99)
    for trial in range(trials):
        if trial % 10 == 0:
            behavior = cs.learn_behavior(rig.record(rng, 5000))
        u, y, states = rig.arrays(rng, 500)
        sensor = trial % 3
        for index, size in enumerate(sizes):
            false = y.copy()
            false[250:, sensor] += size * noise[sensor]
            verdict = cs.identify_attacks(behavior, response(u, false, 1.3))
            counts[0, index] += verdict.attacked == (verdict.sensors[sensor],)
            found = ratios((false - states @ rig.plant.C.T) / noise)
            counts[1, index] += found.max() > limit and found.argmax() == sensor
    return counts / trials


def simulated_rigs(seed=0):
    """Return noisy plants by name: examples, random ones and, if present, SLICOT's."""
    rng = np.random.default_rng(seed)
    paper = ct.c2d(cs.plants.mass_spring_damper(), 1.3)
    rigs = {
        "paper": Rig(paper),
        "paper, closed loop": Rig(paper, feedback=True),
        "tank": Rig(ct.c2d(cs.plants.quadruple_tank(), 5.0)),
        "chain": Rig(ct.c2d(cs.plants.chain(5), 0.7)),
        "pendulum, closed loop": Rig(ct.c2d(cs.plants.inverted_pendulum(), 0.05), feedback=True),
    }
    for kind in ("white", "coloured", "correlated", "heavy"):
        for feedback in (False, True):
            name = f"random, {kind}" + ", closed loop" * feedback
            rigs[name] = Rig(random_plant(rng, 6, 2, 5), feedback=feedback, kind=kind)
    for name, model in (records.slicot() if records.folder() else {}).items():
        plant = sampled(model)
        rigs[name + ", closed loop" * needs_feedback(plant)] = Rig(
            plant, feedback=needs_feedback(plant)
        )
    return rigs


def simulated(rig, clean_windows, attacked_windows, seed=0):
    """Count false alarms, and right sensors and kinds, for one rig at default settings.

    The attacks are those of `windows`, on the record, with exact copies. One is *clear* if its
    RMS is at least five times the sensor's noise. The oracle's limit is passed by 1% of the clean
    windows, and it is credited with every attack whose shape it does not know.
    """
    rng, counts = np.random.default_rng(seed), Counter()
    u, y, _ = rig.arrays(rng, 4000)
    behavior, level, spread = cs.learn_behavior(response(u, y)), y.mean(axis=0), y.std(axis=0)
    ideal, peaks, tested = oracle.Oracle(rig, WINDOW), [], []
    for window in range(clean_windows):
        whole_u, whole_y, _ = rig.arrays(rng, WINDOW + 100)
        u, y = whole_u[100:], whole_y[100:]
        peaks.append(ideal.ratios(whole_u, whole_y).max())
        verdict = cs.identify_attacks(behavior, response(u, y))
        counts["windows"] += 1
        counts["false alarms"] += bool(verdict.attacked or verdict.undecided)
        for kind in KINDS * (window < attacked_windows):
            j, start = int(rng.integers(y.shape[1])), int(rng.integers(120, 181))
            false = attacked(y, kind, j, start, level[j], spread[j], rng, dither=0.0)
            if np.sqrt(np.mean((false - y)[start:, j] ** 2)) >= 5 * rig.sensor_noise * rig.size[j]:
                verdict = cs.identify_attacks(behavior, response(u, false))
                label = verdict.sensors[j]
                counts["clear attacks"] += 1
                counts["named"] += verdict.attacked == (label,)
                counts["wrong blame"] += bool(set(verdict.attacked) - {label})
                counts["input blamed"] += bool(verdict.attacked_inputs)
                counts["kind right"] += verdict.kind.get(label) == kind
                verdict = cs.identify_attacks(behavior, response(u, false), trusted=behavior.inputs)
                counts["named, inputs trusted"] += verdict.attacked == (label,)
                if kind in oracle.SHAPES:
                    tested.append((ideal.ratios(whole_u, np.r_[whole_y[:100], false]), j))
    limit = np.quantile(peaks, 0.99)
    missed = sum(oracle.named(ratios, limit) != j for ratios, j in tested)
    counts["named, plant known"] = counts["clear attacks"] - missed
    return counts
