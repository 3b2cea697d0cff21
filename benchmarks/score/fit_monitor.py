"""Fit the monitor's network again: ``python -m benchmarks.score.fit_monitor``.

It writes the network that ships, and one for each fold of the measured plants that was fitted
without them. Each starts from one that has seen only simulated plants. It takes about an hour of
one core.
"""

from functools import partial
from itertools import islice

import numpy as np

from control_secure._data_driven.monitor.network import Network
from control_secure._data_driven.monitor.running import SIGNED

from .. import records
from ..common import in_parallel
from .examples import learned_from
from .held_out import FOLDS, NETWORK_PATHS
from .logs import SIMULATED, sources
from .ticks import Silent, sequences_of

SEED = 0
#: The sizes of a, of h, and of the last layer.
_SIZES = 96, 48, 48
#: So many streams of sequences advance side by side, by so many ticks in each step of the fit.
_STREAMS, _TICKS = 96, 80
#: The weight of "anything is amiss", and the share of the evidence that is dropped at random.
_AMISS, _DROPPED = 0.25, 0.1
_JOBS = []


def _of_source(share, driver, turn, index):
    source = sources()[index]
    log = source.make(np.random.default_rng([SEED, turn, index]))
    try:
        learned = learned_from(log)
    except ValueError:
        return []  # Its inputs never moved.
    rng = np.random.default_rng([SEED, turn, index, 1])
    return [
        (source.plant, each)
        for each in sequences_of(rng, log, learned, share * source.rows, driver)
    ]


def gathered(share, driver, turn, only=None, step=1):
    """Return sequences, each with its plant. Each `turn` has other variants and simulations."""
    chosen = [k for k, source in enumerate(sources()) if only in (None, source.plant)]
    found = in_parallel(partial(_of_source, share, driver, turn), chosen[::step], "sequences")
    return [each for own in found for each in own]


def _batches(rng, sequences):
    """Yield for ever the evidence, targets, weights and first ticks, (_TICKS, _STREAMS, ...)."""
    count, streams = sequences[0].evidence.shape[1], [np.zeros((0, 0))] * _STREAMS
    while True:
        batch = np.empty((_TICKS, _STREAMS, count + 5), np.float16)
        for k, stream in enumerate(streams):
            while len(stream) < _TICKS:
                own = sequences[rng.integers(len(sequences))]
                rows = np.hstack([*own, np.eye(len(own.targets), 1, dtype=np.float16)])
                if rng.random() < 0.5:
                    rows.view(np.uint16)[:, :SIGNED] ^= 0x8000
                stream = np.vstack([stream, rows]) if len(stream) else rows
            batch[:, k], streams[k] = stream[:_TICKS], stream[_TICKS:]
        yield batch


def trained(sequences, steps, rate, start=None):
    """Return the network after so many steps of AdamW, with truncated backpropagation."""
    import jax
    import optax
    from jax import numpy as jnp

    rng, (seen, size, last) = np.random.default_rng(SEED), _SIZES
    count = sequences[0].evidence.shape[1]
    if start is None:
        shapes = (count, seen), (seen, 3 * size), (size, 3 * size), (size + seen, last), (last, 2)
        weights = [rng.standard_normal(shape) / np.sqrt(shape[0]) for shape in shapes]
        # Some units start with a long memory.
        gates = np.r_[np.zeros(size), -np.linspace(0, 5, size), np.zeros(size)]
        start = Network(weights, [np.zeros(seen), gates, np.zeros(last), np.full(2, -2.0)])

    def loss(parameters, hidden, batch, kept):
        (w0, w1, w2, w3, w4), (b0, b1, b3, b4) = parameters
        evidence, targets, weights, first = jnp.split(
            batch.astype("f"), [count, count + 2, count + 4], axis=2
        )
        a = jax.nn.relu(evidence * kept @ w0 + b0)

        def tick(h, given):
            new, h = given[0], h * (1 - given[1])
            old = h @ w2
            gates = jax.nn.sigmoid(new[:, :-size] + old[:, :-size])
            h += gates[:, size:] * (jnp.tanh(new[:, -size:] + gates[:, :size] * old[:, -size:]) - h)
            return h, h

        hidden, states = jax.lax.scan(tick, hidden, (a @ w1 + b1, first))
        odds = jax.nn.relu(states @ w3[:size] + a @ w3[size:] + b3) @ w4 + b4
        errors = optax.sigmoid_binary_cross_entropy(odds, targets) * weights
        return jnp.mean(errors @ jnp.array([1, _AMISS])), hidden

    schedule = optax.cosine_onecycle_schedule(steps, rate, 0.05)
    decayed = [True] * 5, [False] * 4
    adam = optax.chain(
        optax.clip_by_global_norm(0.5), optax.adamw(schedule, weight_decay=0.1, mask=decayed)
    )

    @jax.jit
    def step(parameters, moments, hidden, batch, kept):
        gradient, hidden = jax.grad(loss, has_aux=True)(parameters, hidden, batch, kept)
        change, moments = adam.update(gradient, moments, parameters)
        return optax.apply_updates(parameters, change), moments, hidden

    parameters = jax.tree.map(jnp.float32, (start.weights, start.offsets))
    state = parameters, adam.init(parameters), jnp.zeros((_STREAMS, size))
    for batch in islice(_batches(rng, sequences), steps):
        kept = (rng.random((_STREAMS, count)) > _DROPPED) / np.float32(1 - _DROPPED)
        state = step(*state, batch, kept)
    return Network(*jax.tree.map(np.array, state[0]))


def save(path, network):
    arrays = {f"W{k}": each for k, each in enumerate(network.weights)}
    np.savez(path, **arrays, **dict(zip(("b0", "b1", "b3", "b4"), network.offsets, strict=True)))


def _without(found, driver, steps, rate, plants):
    return trained(
        [sequence for plant, sequence in found if plant not in plants], steps, rate, driver
    )


def networks(found, driver, steps, rate, folds):
    """Train one network without each of the `folds`.

    Each has a forked process, which shares the sequences and keeps JAX's threads out of this one.
    """
    _JOBS[:] = [partial(_without, found, driver, steps, rate, fold) for fold in folds]
    return in_parallel(_job, range(len(folds)), "networks")


def _job(index):
    return _JOBS[index]()


def main():
    records.require()
    found, driver = [], None
    for turn in range(2):
        found += gathered(0.4, driver or Silent(), turn, SIMULATED, 3 - turn)
        (driver,) = networks(found, driver, 1000, 6e-3, [()])
    found += gathered(0.55, driver, 2)
    for path, network in zip(
        NETWORK_PATHS, networks(found, driver, 3000, 4e-3, [*FOLDS, ()]), strict=True
    ):
        save(path, network)


if __name__ == "__main__":
    main()
