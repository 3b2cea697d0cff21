"""The network's operations in PyTorch, its loss, and the steps that lower it."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import torch
from scipy.linalg import block_diag
from torch.nn import functional

from control_secure._stages.score.network import layers
from control_secure._stages.score.network.features import FACTS, FEATURES, ODD, Shown

from .examples import LENGTHS

#: The readings in a batch. A step takes one batch for each of two threads.
_BATCH, _THREADS = 3 * 2**15, 2
#: The greatest learning rate, and the weight of the plant's loss beside that of the readings.
_RATE, _UPSET = 4e-3, 0.1


class _Recurrence(torch.autograd.Function):
    """The gradient of a linear recurrence is the same recurrence, run the other way."""

    @staticmethod
    def forward(context, gates, values):
        gates, values = (layers.turned(x.detach().float().numpy()) for x in (gates, values))
        opening = layers.opened(gates)
        states = layers.accumulated(kept := 1 - opening, opening * values)
        context.saved = opening, kept, values, states
        return torch.from_numpy(layers.turned_back(states)).bfloat16()

    @staticmethod
    def backward(context, slope):
        opening, kept, values, states = context.saved
        slope = layers.turned(slope.float().numpy())
        layers.accumulated(np.roll(kept, -1, axis=0)[::-1], slope[::-1])
        slope *= opening
        # z (1 - z) (v - h[k - 1]) is z (v - h[k]).
        slopes = slope * (values - states), slope
        return tuple(torch.from_numpy(layers.turned_back(x)).bfloat16() for x in slopes)


class Trainable(layers.Network):
    """The network in bfloat16. Weights that it lacks are drawn when they are first used."""

    relu, exp, log = map(staticmethod, (torch.relu, torch.exp, torch.log))
    recurrence = staticmethod(_Recurrence.apply)

    def linear(self, name, x, width):
        if name not in self.weights:
            drawn = torch.nn.Linear(x.shape[-1], width)
            self.weights |= {name: drawn.weight, f"{name}.bias": drawn.bias}
        return functional.linear(
            x, *(self.weights[key].bfloat16() for key in (name, f"{name}.bias"))
        )

    def norm(self, x):
        return _Norm.apply(x)

    def greatest(self, parts):
        return parts.amax(2)

    def join(self, parts, axis=-1):
        return torch.cat(parts, axis)


class _Norm(torch.autograd.Function):
    """Division by the RMS, in fewer passes over the array than PyTorch's own takes."""

    @staticmethod
    def forward(context, x):
        scale = torch.rsqrt((x * x).mean(-1, keepdim=True) + 1e-5)
        context.save_for_backward(y := x * scale, scale)
        return y

    @staticmethod
    def backward(context, slope):
        y, scale = context.saved_tensors
        return torch.addcmul(slope, y, (slope * y).mean(-1, keepdim=True), value=-1).mul_(scale)


def _rows(example):
    return LENGTHS[np.searchsorted(LENGTHS, len(example.upset))]


def batches(rng, examples):
    """Yield lists of examples of about one length, without end."""
    while True:
        groups, filling = [], {}
        for each in (examples[k] for k in rng.permutation(len(examples))):
            own = filling.setdefault(rows := _rows(each), [])
            fits = (x for x in own if sum(len(y.false) for y in [*x, each]) * rows <= _BATCH)
            if (group := next(fits, None)) is None:
                groups.append(group := [])
                own[:] = [*own[-3:], group]
            group.append(each)
        yield from (groups[k] for k in rng.permutation(len(groups)))


def _side_by_side(batch):
    """Return one record with the channels of all, and their labels and weights.

    PyTorch compiles its products for each shape, so idle channels keep the shapes few.
    """
    rows, count = _rows(batch[0]), sum(len(each.false) for each in batch)
    idle = -count % max(_BATCH // rows // 16, 1)
    readings = [layers.padded(each.shown.readings, rows) for each in batch]
    readings = np.concatenate([*readings, np.zeros((idle, *readings[0].shape[1:]), np.float16)])
    labels, first = np.zeros((4, *readings.shape[:2]), np.float32), 0
    for each in batch:
        # A long log's readings say much the same, so each counts for less.
        share, own = (
            (20_000 / each.false.size) ** 0.4,
            labels[:, first:][:, : len(each.false), : len(each.upset)],
        )
        own[0], own[1], own[2] = (
            each.false,
            each.weight * np.float32(share),
            np.nan_to_num(each.upset).clip(0, 1),
        )
        own[3], first = share * ~np.isnan(each.upset), first + len(each.false)
    links = np.array([block_diag(*(each.shown.links[k] for each in batch)) for k in range(3)])
    facts = np.pad(np.concatenate([each.shown.channels for each in batch]), ((0, idle), (0, 0)))
    return Shown(readings, facts, np.pad(links, ((0, 0), (0, idle), (0, idle)))), labels


def _losses(network, batch, rng):
    """Return the log loss of the readings, and that of the plant."""
    shown, labels = _side_by_side(batch)
    signs = np.ones((len(shown.readings), 1, shown.readings.shape[2]), np.float32)
    signs[..., :ODD] = rng.choice([-1, 1], (len(signs), 1, 1))
    # Blurred facts keep the network from knowing a plant by heart.
    facts = shown.channels + 0.08 * rng.standard_normal(shown.channels.shape)
    readings, signs, facts, links = (
        torch.from_numpy(x).bfloat16() for x in (shown.readings, signs, facts, shown.links)
    )
    false, upset = network.forward(readings.mul_(signs), facts, links)
    labels, step = torch.from_numpy(labels), false.shape[1] // upset.shape[1]
    loss = functional.binary_cross_entropy_with_logits
    return (
        loss(false.float(), *labels[:2], reduction="sum") / _BATCH,
        loss(upset.float(), *labels[2:, :, ::step], reduction="sum") * step / _BATCH,
    )


class Trainer:
    """A network and its optimisers: Muon (Jordan and others, 2024) for matrices, and else Adam."""

    def __init__(self, seed):
        torch.manual_seed(seed)
        torch.set_num_threads(1)
        self.network = Trainable({})
        shapes = (2, layers.STRIDE, FEATURES), (2, FACTS), (3, 2, 2)
        self.network.forward(*(torch.zeros(shape).bfloat16() for shape in shapes))
        self._weights = list(self.network.weights.values())
        matrices = {x for x in self._weights if x.ndim == 2 and min(x.shape) >= 16}
        muon = {"weight_decay": 0.05, "momentum": 0.9, "adjust_lr_fn": "match_rms_adamw"}
        shares = ([x for x in self._weights if x in matrices][k::_THREADS] for k in range(_THREADS))
        self._optimisers = [torch.optim.Muon(own, ns_steps=4, **muon) for own in shares]
        self._optimisers.append(torch.optim.Adam([x for x in self._weights if x not in matrices]))

    def weights(self):
        return {name: x.detach().numpy().copy() for name, x in self.network.weights.items()}

    def state(self):
        return [self.network.weights, *(each.state_dict() for each in self._optimisers)]

    def restore(self, state):
        for name, value in state[0].items():
            self.network.weights[name].data = value.data
        for optimiser, own in zip(self._optimisers, state[1:], strict=True):
            optimiser.load_state_dict(own)

    def train(self, rng, examples, progress):
        """Take a step at each of some shares of the whole fit, and return the mean losses."""
        source, losses = batches(rng, examples), []
        with ThreadPoolExecutor(
            _THREADS, initializer=torch.set_flush_denormal, initargs=[True]
        ) as threads:
            for done in progress:
                own = [next(source) for _ in range(_THREADS)]
                slopes, found = zip(
                    *threads.map(self._slopes, own, rng.spawn(_THREADS)), strict=True
                )
                for weight, *parts in zip(self._weights, *slopes, strict=True):
                    weight.grad = sum(parts[1:], parts[0])
                torch.nn.utils.clip_grad_norm_(self._weights, 0.5)
                rate = _RATE * float(min(done * 200 + 0.02, 1, 1.3 * (1 - done) + 0.01))
                for optimiser in self._optimisers:
                    optimiser.param_groups[0]["lr"] = rate
                list(threads.map(lambda each: each.step(), self._optimisers))
                losses += found
        return np.mean(losses, axis=0)

    def _slopes(self, batch, rng):
        false, upset = _losses(self.network, batch, rng)
        return torch.autograd.grad(false + _UPSET * upset, self._weights), (
            false.item(),
            upset.item(),
        )
