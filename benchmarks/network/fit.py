"""Fit the network from nothing: ``python -m benchmarks.network.fit FOLDER``.

Each round gathers the present network's passes over new plants, and then trains on the latest
rounds' examples. FOLDER keeps those and a checkpoint, so the same command goes on after a stop.
"""

import argparse
import json
import os
import pickle
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

os.environ |= {"OMP_NUM_THREADS": "1", "ONEDNN_PRIMITIVE_CACHE_CAPACITY": "20000"}

import numpy as np

from control_secure._stages.score.network.layers import WEIGHTS

from .. import records
from .examples import examples_of
from .manifest import manifest

#: The new plants and the steps of a round, and the rounds whose examples are trained on.
_PLANTS, _STEPS, _KEPT = 136, 680, 4


def _gathered(path, seeds, weights):
    """Return the examples in `path`, which are gathered first if it is not there."""
    if not path.exists():
        with ProcessPoolExecutor(2, get_context("spawn")) as workers:
            found = [
                x for own in workers.map(partial(examples_of, weights=weights), seeds) for x in own
            ]
        with path.with_suffix(".part").open("wb") as stream:
            pickle.dump(found, stream, pickle.HIGHEST_PROTOCOL)
        path.with_suffix(".part").rename(path)
        return found
    with path.open("rb") as stream:
        return pickle.load(stream)


def _advance(folder, seed, rounds):
    """Take the next round, if any is left. Return how many are done, and the weights."""
    # The processes that gather import this module too, and need no PyTorch.
    import torch

    from .training import Trainer

    trainer, turn, checkpoint = Trainer(seed), 0, folder / f"{seed}-{rounds}.checkpoint"
    if checkpoint.exists():
        turn, state = torch.load(checkpoint)
        trainer.restore(state)
    if turn == rounds:
        return turn, trainer.weights()
    began, examples = time.monotonic(), []
    for k in range(max(turn - _KEPT + 1, 0), turn + 1):
        seeds = [[seed, k, plant] for plant in range(_PLANTS)]
        examples += _gathered(folder / f"{seed}-{rounds}-{k}.examples", seeds, trainer.weights())
    gathered, progress = time.monotonic(), (turn + np.arange(_STEPS) / _STEPS) / rounds
    losses = trainer.train(np.random.default_rng([seed, turn]), examples, progress)
    torch.save([turn + 1, trainer.state()], checkpoint.with_suffix(".part"))
    checkpoint.with_suffix(".part").replace(checkpoint)
    (folder / f"{seed}-{rounds}-{turn - _KEPT + 1}.examples").unlink(missing_ok=True)
    print(
        f"round {turn + 1} of {rounds}: {sum(x.false.size for x in examples):,} readings "
        f"in {gathered - began:.0f} s; losses {losses.round(4)} "
        f"in {time.monotonic() - gathered:.0f} s",
        flush=True,
    )
    return turn + 1, trainer.weights()


def fit(folder, seed, rounds):
    """Return the weights after so many `rounds`."""
    while True:
        # A process keeps much of the memory that it frees, so each round has its own.
        with ProcessPoolExecutor(1, get_context("spawn")) as worker:
            done, weights = worker.submit(_advance, folder, seed, rounds).result()
        if done == rounds:
            return weights


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="for examples and checkpoints: about 15 GB")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--rounds", type=int, default=20)
    parser.add_argument("--output", type=Path, default=WEIGHTS, help="by default, what ships")
    options = parser.parse_args()
    records.require()
    options.folder.mkdir(parents=True, exist_ok=True)
    weights = fit(options.folder, options.seed, options.rounds)
    record = np.array(json.dumps(manifest(options.seed, options.rounds)))
    halved = {name: values.astype(np.float16) for name, values in weights.items()}
    np.savez_compressed(options.output, manifest=record, **halved)


if __name__ == "__main__":
    main()
