"""Fit the score again: ``python -m benchmarks.score.fit``. It takes about an hour of two cores.

It writes the score that ships, and one for each fold of the measured plants that was fitted
without them. Every figure on those plants comes from the latter. With ``--real``, only the trees
that judge a chosen span are fitted.
"""

import argparse
from dataclasses import replace
from functools import partial

import lightgbm
import numpy as np
from tqdm import tqdm

from control_secure._stages.score.fitted import Score
from control_secure._stages.score.trees import Trees

from .. import records
from ..common import in_parallel
from .examples import Examples, examples_of, learned_from
from .held_out import FOLDS, PATHS
from .logs import sources

SEED = 0
_SETTINGS = {
    "objective": "cross_entropy",
    "min_data_in_leaf": 40,
    "min_sum_hessian_in_leaf": 5,
    "lambda_l2": 20,
    "max_delta_step": 2,
    "feature_fraction": 0.25,
    "max_bin": 63,
    "force_col_wise": True,
    "deterministic": True,
    "num_threads": 2,
    "seed": SEED,
    "verbose": -1,
}
#: The count, the depth and the learning rate of the trees.
SIZES = {"span": (240, 7, 0.1), "real": (600, 6, 0.08), "plant": (100, 4, 0.1)}
#: Few spans are chosen, so the trees that judge them take the examples of several seeds.
_REAL_SEEDS = 1, 2, 3


def _of_source(share, miner, seed, index):
    source = sources()[index]
    log = source.make(np.random.default_rng([seed, index]))
    try:
        learned = learned_from(log)
    except ValueError:
        return None  # Its inputs never moved.
    rng = np.random.default_rng([seed, index, bool(miner)])
    return source.plant, *examples_of(rng, log, learned, share * source.rows, miner)


def gathered(share, miner=None, step=1, seed=SEED):
    """Return each source's plant and its three sets of examples, for a `share` of its rows."""
    chosen, of_source = range(0, len(sources()), step), partial(_of_source, share, miner, seed)
    return list(filter(None, in_parallel(of_source, chosen, "examples")))


def _trees(booster, names, depth):
    """Return a booster's trees as complete ones."""
    found, inner = booster.dump_model()["tree_info"], 2**depth - 1
    feature = np.zeros((len(found), inner), np.intp)
    threshold = np.full(feature.shape, np.inf, np.float32)
    leaves = np.zeros((len(found), inner + 1), np.float32)
    for t, tree in enumerate(found):
        pending = [(tree["tree_structure"], 0)]
        while pending:
            node, k = pending.pop()
            if k >= inner:
                leaves[t, k - inner] = node["leaf_value"]
            elif "leaf_value" in node:
                pending.append((node, 2 * k + 1))
            else:
                feature[t, k], threshold[t, k] = node["split_feature"], node["threshold"]
                pending += [(node["left_child"], 2 * k + 1), (node["right_child"], 2 * k + 2)]
    used, places = np.unique(feature, return_inverse=True)
    return Trees([names[k] for k in used], places.reshape(feature.shape), threshold, leaves)


def boosted(plants, parts, size, folds, rising=False):
    """Yield trees fitted without each of `folds`. If `rising`, more evidence never lowers them."""
    (count, depth, rate), examples = size, Examples.joined(parts)
    plant = np.repeat(plants, [len(part.target) for part in parts])
    settings = _SETTINGS | {
        "learning_rate": rate,
        "max_depth": depth,
        "num_leaves": min(2**depth, 40),
    }
    settings["monotone_constraints"] = [int(rising)] * len(examples.names)
    table = lightgbm.Dataset(*examples[1:3], weight=examples.weight, params=settings).construct()
    for fold in folds:
        rows = np.flatnonzero(~np.isin(plant, fold))
        yield _trees(lightgbm.train(settings, table.subset(rows), count), examples.names, depth)


def save(path, score):
    arrays = {}
    for prefix, trees in vars(score).items():
        arrays[f"{prefix}_names"] = np.array(trees.names)
        arrays[f"{prefix}_feature"] = trees.feature.astype(np.uint16)
        arrays[f"{prefix}_threshold"], arrays[f"{prefix}_leaves"] = trees.threshold, trees.leaves
    np.savez_compressed(path, **arrays)


def refit(name, plants, parts):
    """Fit one set of trees for every score, and save it beside that score's other sets."""
    found = boosted(plants, parts, SIZES[name], [*FOLDS, ()], rising=name == "plant")
    for path, trees in zip(tqdm(PATHS, name), found, strict=True):
        save(path, replace(Score.read(path), **{name: trees}))


def fit_span_and_plant():
    """Fit on the examples that a rough first score picks out."""
    plants, spans, *_ = zip(*gathered(0.5, step=3), strict=True)
    (miner,) = boosted(plants, spans, (120, 7, 0.1), [()])
    plants, spans, _, samples = zip(*gathered(1.4, miner), strict=True)
    refit("span", plants, spans)
    refit("plant", plants, samples)


def fit_real():
    """Fit on the spans that the saved score chooses."""
    miner = Score.read(PATHS[-1]).span
    found = [(x[0], x[2]) for seed in _REAL_SEEDS for x in gathered(1.4, miner, seed=seed)]
    refit("real", *zip(*found, strict=True))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--real", action="store_true")
    only_real = parser.parse_args().real
    records.require()
    if not only_real:
        fit_span_and_plant()
    fit_real()
