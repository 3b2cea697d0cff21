"""An unstable plant under feedback, with attacks inside the loop."""

import control as ct
import numpy as np

import control_secure as cs

from .simulation import Rig

START = 300


def pendulum(kind="white"):
    """Return the rig, and a behavior learned from its closed loop."""
    rig = Rig(ct.c2d(cs.plants.inverted_pendulum(), 0.05), 0.03, 0.2, feedback=True, kind=kind)
    return rig, cs.learn_behavior(rig.record(np.random.default_rng(0), 4000))


def attack(kind, sensor, size):
    """Return a `falsify` function that attacks one sensor, of deviation `size`, from START."""
    rng = np.random.default_rng(7)

    def falsify(k, true):
        y, own = true[k].copy(), true[:, sensor]
        if k >= START:
            y[sensor] = {
                "bias": own[k] + 3 * size,
                "ramp": own[k] + size * (k - START) / 100,
                "noise": own[k] + size * rng.standard_normal(),
                "gain": -own[k],
                "delay": own[k - 5],
                "freeze": own[START - 1],
                "replay": own[k - 100],
            }[kind]
        return y

    return falsify


def state_rms(rig, falsify=None, monitor=None, samples=900):
    """Return the RMS of the state from START on, always with the same noise."""
    with np.errstate(over="ignore", invalid="ignore"):
        states = rig.arrays(np.random.default_rng(1), samples, falsify=falsify, monitor=monitor)[2]
        return float(np.sqrt(np.mean(states[START:] ** 2)))
