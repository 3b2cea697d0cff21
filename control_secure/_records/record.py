"""The one place where responses are unpacked, checked and built.

python-control is slow to import, so a log is read, or refused, without it.
"""

import re
import unicodedata
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from difflib import get_close_matches
from typing import Any, TypeAlias

import numpy as np

from .._numerics.arrays import Array, Indices

#: A `control.TimeResponseData`; python-control ships no types.
Response: TypeAlias = Any
#: A python-control system.
System: TypeAlias = Any
#: Sampling periods that differ by less than this share are the same; stamps are often rounded.
SAME_PERIOD = 2e-3


@dataclass(frozen=True)
class Source:
    """The rows of a log, in its own order.

    Each has its time as it was `spelled`, and became one of the `samples`, or that is -1. The
    `others` are the columns that are no channels.
    """

    spelled: Any
    samples: Indices
    others: Mapping[str, Any]
    dayfirst: bool | None


@dataclass(frozen=True)
class Record:
    """One evenly sampled run. Time goes down the rows of `u` and `y`.

    `stamps` holds each row's time as a log file spelled it, if one did. A run
    `from_rest` is a step or an impulse response, and an `unforced` one a free response.
    `account` says how a log was read, `logged` holds its own times, dates or not, and
    `empty` names its columns that had no cells.
    """

    t: Array
    u: Array
    y: Array
    input_labels: tuple[str, ...] | None
    output_labels: tuple[str, ...] | None
    stamps: Any = None
    from_rest: bool = False
    unforced: bool = False
    account: tuple[str, ...] = ()
    logged: Any = None
    empty: tuple[str, ...] = ()
    source: Source | None = None

    @property
    def inputs(self) -> tuple[str, ...]:
        return self.input_labels or tuple(f"u[{i}]" for i in range(self.u.shape[1]))

    @property
    def sensors(self) -> tuple[str, ...]:
        return self.output_labels or tuple(f"y[{i}]" for i in range(self.y.shape[1]))

    @property
    def dt(self) -> float:
        period = float(self.t[-1] - self.t[0]) / (len(self.t) - 1)
        plain = float(f"{period:.9g}")
        return plain if abs(plain - period) < 1e-12 * period else period

    def when(self, sample: int) -> str:
        """Return the time of a sample as the user would write it."""
        return f"{self.t[sample]:.14g}" if self.stamps is None else str(self.stamps[sample])

    def response(self) -> Response:
        """Return the record as a response that shares no memory with it."""
        import control as ct

        driven = self.u.shape[1] > 0
        response = ct.TimeResponseData(
            self.t.copy(),
            self.y.T.copy(),
            inputs=self.u.T.copy() if driven else None,
            issiso=self.y.shape[1] == 1 and self.u.shape[1] <= 1,
            output_labels=self.output_labels and list(self.output_labels),
            input_labels=list(self.input_labels) if self.input_labels else None,
        )
        if self.stamps is not None:
            response.timestamps = self.stamps
        if self.account:
            response.account, response._logged = self.account, (self.logged, self.empty)
            response._source = self.source
        if self.from_rest or self.unforced:
            response.trace_types = ["step" if self.from_rest else "initial"]
        return response


def unpack(response: Response, name: str) -> Record:
    """Return the single run in the argument called `name`."""
    runs = unpack_runs(response, name)
    if len(runs) > 1:
        raise ValueError(
            f"{name} holds {len(runs)} traces, but one run is judged at a time; pass each "
            "trace as a response of its own, such as step_response(sys, input=0)"
        )
    return runs[0]


def unpack_runs(responses: Response, name: str) -> list[Record]:
    """Return every run in a response or a list of them, with channels in one order."""
    items = list(responses) if isinstance(responses, list | tuple) else [responses]
    if not items:
        raise ValueError(f"{name} is an empty list; pass at least one response")
    runs = [run for item in items for run in _traces(item, name)]
    widest = max(runs, key=lambda run: run.u.shape[1])
    first, *others = (
        replace(run, u=np.zeros((len(run.t), widest.u.shape[1])), input_labels=widest.input_labels)
        if run.unforced
        else run
        for run in runs
    )
    return [first, *(align(run, name, Channels.of(first), "its first run") for run in others)]


@dataclass(frozen=True)
class Channels:
    """What a record has to match: the channels and the sampling period.

    Channels that had no labels are matched by position. `dt` is None where
    any period will do.
    """

    inputs: tuple[str, ...]
    sensors: tuple[str, ...]
    dt: float | None
    labelled_inputs: bool = True
    labelled_sensors: bool = True

    @classmethod
    def of(cls, record: Record) -> "Channels":
        labelled = record.input_labels is not None, record.output_labels is not None
        return cls(record.inputs, record.sensors, record.dt, *labelled)


def align(record: Record, name: str, channels: Channels, source: str) -> Record:
    """Return `record` with its columns in the order of `channels`."""
    if channels.dt is not None and abs(record.dt - channels.dt) > SAME_PERIOD * channels.dt:
        raise ValueError(
            f"{name} has a sampling period of {record.dt:g}, but {source} has {channels.dt:g}; "
            "resample one of them, and give both in the same time unit"
        )

    if blank := [
        label for label in record.empty if label in channels.sensors and label not in record.sensors
    ]:
        y = np.c_[record.y, np.full((len(record.t), len(blank)), np.nan)]
        record = replace(record, y=y, output_labels=(*record.sensors, *blank))

    def matched(
        what: str, data: Array, own: tuple[str, ...] | None, wanted: tuple[str, ...], named: bool
    ) -> tuple[Array, tuple[str, ...] | None]:
        if own is not None and named and set(own) != set(wanted):
            spelled = {label_key(label): label for label in wanted}
            own = tuple(
                label if label in wanted else spelled.get(label_key(label), label) for label in own
            )
        if own is not None and named and set(own) != set(wanted):
            lacks, extra = (
                [label for label in these if label not in those]
                for these, those in ((wanted, own), (own, wanted))
            )
            faults = [f"lacks {listing(lacks)}"] * bool(lacks)
            faults += [f"has {listing(extra)} besides"] * bool(extra)
            raise ValueError(
                f"the {what} of {name} differ from those of {source}: it {' and '.join(faults)}; "
                f"give both the same {what} under the same labels"
            )
        if data.shape[1] != len(wanted):
            raise ValueError(
                f"{name} has {data.shape[1]} {what}, but {source} has {len(wanted)}; "
                f"give both the same {what}"
            )
        if own is None or not named or own == wanted:
            return data, wanted if named else own
        position = {label: index for index, label in enumerate(own)}
        return data[:, [position[label] for label in wanted]], wanted

    y, sensors = matched(
        "sensors", record.y, record.output_labels, channels.sensors, channels.labelled_sensors
    )
    u, inputs = matched(
        "inputs", record.u, record.input_labels, channels.inputs, channels.labelled_inputs
    )
    return replace(record, u=u, y=y, input_labels=inputs, output_labels=sensors)


def listing(labels: Sequence[str], most: int = 8) -> str:
    """Return labels for a message, cut short if there are many."""
    rest = f" and {len(labels) - most} more" if len(labels) > most else ""
    return ", ".join(labels[:most]) + rest


def suggestion(wrong: str, names: Sequence[str]) -> str:
    """Return the end of a message about a name that is not among `names`."""
    spelled = {folded(name): name for name in names}
    near = get_close_matches(folded(wrong), list(spelled), 1, 0.4)
    return f"did you mean {spelled[near[0]]!r}?" if near else "use one of those"


def folded(label: str) -> str:
    """Return a label without what loggers spell differently: spaces, quotes and case."""
    return "".join(unicodedata.normalize("NFKC", label).casefold().replace('"', "").split())


def label_key(label: str) -> str:
    """Return a label as it is matched; python-control writes a full stop as an underscore."""
    return folded(label).replace(".", "_")


def suffixed(label: str, suffix: str) -> str:
    """Return ``pos_safe`` for ``pos``, and ``y_safe[0]`` for ``y[0]``."""
    indexed = re.fullmatch(r"(.+)(\[\d+\])", label)
    return f"{indexed[1]}_{suffix}{indexed[2]}" if indexed else f"{label}_{suffix}"


def _traces(response: Response, name: str) -> list[Record]:
    import control as ct

    if isinstance(response, ct.InputOutputSystem):
        raise TypeError(
            f"{name} is a system, but a response belongs here; simulate it first, as in "
            "control.forced_response(sys, timepts, inputs)"
        )
    if not isinstance(response, ct.TimeResponseData):
        raise TypeError(
            f"{name} must be a control.TimeResponseData, not {type(response).__name__}; "
            "as_response makes one from arrays or a table, and read_log from a file"
        )
    t = _time(response.t, name)
    # Unlike .outputs and .inputs, these ignore squeeze, transpose and the config defaults.
    traces = max(response.ntraces, 1)
    y = _numbers(response.y, f"the outputs of {name}").reshape(-1, traces, len(t))
    u = np.zeros((0, traces, len(t)))
    if response.u is not None and np.size(response.u):
        u = _numbers(response.u, f"the inputs of {name}").reshape(-1, traces, len(t))
    if not len(y):
        raise ValueError(f"{name} has no outputs; give it at least one sensor")
    if np.isinf(u).any():
        raise ValueError(f"the inputs of {name} hold infinity; mark a missing input with NaN")
    sensors = _labels(response.output_labels, len(y), "sensor", name)
    inputs = _labels(response.input_labels, len(u), "input", name)
    stamps = getattr(response, "timestamps", None)
    kinds, account = (
        getattr(response, "trace_types", None) or [""],
        getattr(response, "account", ()),
    )
    (times, empty), runs = getattr(response, "_logged", (None, ())), []
    times = times if times is not None and len(times) == len(t) else None
    source = getattr(response, "_source", None)
    if source is not None and source.samples.max() != len(t) - 1:
        source = None
    for k in range(traces):
        kind, moved = kinds[k % len(kinds)], bool(u[:, k].any())
        # A continuous impulse leaves no trace in the input, so what follows is a free response.
        flags = kind in ("step", "impulse") and moved, kind in ("initial", "impulse") and not moved
        runs.append(
            Record(
                t,
                u[:, k].T,
                y[:, k].T,
                inputs,
                sensors,
                stamps,
                *flags,
                account,
                times,
                empty,
                source,
            )
        )
    return runs


def _numbers(values: Any, what: str) -> Array:
    if np.iscomplexobj(values):
        raise TypeError(f"{what} are complex; give real and imaginary parts as separate channels")
    try:
        return np.asarray(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{what} are not all numbers; mark a missing sample with NaN") from error


def _labels(labels: Any, count: int, what: str, name: str) -> tuple[str, ...] | None:
    if labels is None or not count:
        return None
    own = tuple(str(label) for label in labels)
    twice = [label for label, times in Counter(own).items() if times > 1]
    if twice:
        raise ValueError(
            f"{name} has duplicate {what} labels ({listing(twice)}); give each its own label"
        )
    if len(own) != count:
        raise ValueError(f"{name} has {len(own)} labels for {count} {what}s; give each one label")
    return own


def _time(values: Any, name: str) -> Array:
    raw = np.asarray(values)
    if raw.dtype.kind in "mM":
        t = (raw - raw[0]) / np.timedelta64(1, "s")
    else:
        t = _numbers(raw, f"the times of {name}")
    if t.size < 2:
        raise ValueError(f"{name} has too few samples: {t.size}, where at least 2 are needed")
    period = (t[-1] - t[0]) / (len(t) - 1)
    rounding = 4 * np.finfo(raw.dtype if raw.dtype.kind == "f" else float).eps * np.abs(t).max()
    steps = np.diff(t)
    if not (period > 0 and np.abs(steps - period).max() <= 1e-2 * period + rounding):
        raise ValueError(
            f"the time of {name} is uneven: its steps run from {steps.min():g} to "
            f"{steps.max():g}; it must rise in equal steps, so resample it, or let as_response "
            "mend jitter and lost rows"
        )
    return np.asarray(t, dtype=float)
