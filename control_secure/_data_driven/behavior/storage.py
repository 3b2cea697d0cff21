"""The file of a saved behavior. docs/formats.rst describes it."""

import json
import os
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from ..._files import TooLargeError, atomic_write, check_unpacked
from ..._filtering.kalman import Model
from ..._incident import Incident
from ..._records.knowledge import Knowledge
from ..._records.record import Channels
from ..detection.conditioning import Conditioning
from ..detection.tails import Tail
from ..detection.thresholds import Baseline
from ..learning.excitation import Envelope
from ..learning.scaling import Scaling
from ..learning.staleness import CUT_OFF, Staleness
from ..learning.terms import Terms
from ..learning.wrapping import Wrapping
from .contents import Learned

FORMAT, VERSION = "control_secure.behavior", 4
#: The largest behavior unpacks to about half as many bytes.
_MOST_BYTES = 2**29

#: For each part: the prefix of its members' names, and each array's shape. The sizes are
#: states n, sensors p, inputs m, used inputs k, j = k + 1, terms t, i = j + t, c = j + p,
#: and any for the other letters.
_PARTS = {
    Model: ("", "A:nn B:ni C:pn D:pi Q:nn R:pp S:np"),
    Scaling: ("", "u_level:m u_spread:m y_level:p y_spread:p used:k"),
    Baseline: ("", "u:Tj y:Tp inflation:p drift:p"),
    Envelope: ("", "whitener:ww peaks:2 reach:m"),
    Learned: ("", "input_steps:m sensor_steps:p unexcited:Lq"),
    Wrapping: ("wrap_", "period:p centre:p group:p top:p"),
    Staleness: ("stale_", "habit:p level:p longest:p skipped:p"),
    Terms: ("term_", "factors:t3 bounds:2c hinges:hj level:t spread:t"),
    Conditioning: ("", "dead_time:p wanders:p"),
}
_POSITIVE = ("u_spread", "y_spread", "optimism", "peaks", "reach", "term_spread")
_NOT_NEGATIVE = (
    "drift",
    "input_steps",
    "sensor_steps",
    "wrap_period",
    "wrap_top",
)
_WHOLE = ("used", "wrap_group", "stale_habit", "term_factors", "dead_time")


def _members(part: type) -> list[tuple[str, str, str]]:
    """Return each array's field, its name in the file, and its shape."""
    prefix, entries = _PARTS[part]
    pairs = (entry.split(":") for entry in entries.split())
    return [(f, "optimism" if f == "inflation" else prefix + f, shape) for f, shape in pairs]


def _arrays(*parts: Any) -> dict[str, Any]:
    return {name: getattr(p, f) for p in parts for f, name, _ in _members(type(p))}


def _conditioning_arrays(habits: Conditioning) -> dict[str, Any]:
    return _arrays(habits, habits.wrapping, habits.staleness, habits.terms)


def write(learned: Learned, path: str | os.PathLike[str]) -> None:
    """Write a behavior's contents to `path`."""
    baseline = learned.baseline
    header = {
        "format": FORMAT,
        "version": VERSION,
        "channels": asdict(learned.channels),
        "samples": learned.samples,
        "exact": learned.exact,
        "fitted_samples": baseline.samples,
        "linear": baseline.linear,
        "tail": baseline.tail,
        "dispersion": baseline.dispersion,
        "term_lag": baseline.conditioning.terms.lag,
        "unforced": learned.unforced,
        "set_aside": [incident.to_dict() for incident in learned.set_aside],
        "knowledge": learned.knowledge.to_dict(),
    }
    arrays = _arrays(learned, baseline, baseline.model, learned.scaling, learned.envelope)
    arrays |= _conditioning_arrays(baseline.conditioning)
    with atomic_write(path) as stream:
        np.savez_compressed(stream, header=np.array(json.dumps(header)), **arrays)


def read(path: str | os.PathLike[str]) -> Learned:
    """Return the contents of a file of any version up to this release's."""
    with open(path, "rb") as stream:
        try:
            check_unpacked(stream, _MOST_BYTES)
            archive = np.load(stream, allow_pickle=False)
            header = json.loads(archive["header"].item())
            if header["format"] != FORMAT or header["version"] < 1:
                raise ValueError("another format")
            if header["version"] < 3:
                header |= {"dispersion": (1, 1), "gaussian": header["margin"] == 1}
            if header["version"] < 4:  # The exact score took Gaussian noise only.
                header |= {"linear": header["gaussian"], "tail": None}
            if header["version"] == 1:
                return _assemble(*_from_version_1(header, dict(archive)))
            if header["version"] == 2:  # It knew no totals that restart.
                return _assemble(header, {**archive, "wrap_top": 0 * archive["wrap_period"]})
            if header["version"] <= VERSION:
                return _assemble(header, dict(archive))
        except TooLargeError as error:
            raise ValueError(f"path {os.fspath(path)!r} is no saved behavior: {error}") from None
        # The readers of zip, zlib, npy and JSON share no narrower class of error.
        except Exception as error:
            raise ValueError(
                f"path {os.fspath(path)!r} is damaged, or is not a saved behavior; "
                "learn the behavior and save it again"
            ) from error
    raise ValueError(
        f"path {os.fspath(path)!r} has format version {header['version']}, which is newer than "
        f"the {VERSION} that this release reads; upgrade control-secure"
    )


def _from_version_1(
    header: dict[str, Any], arrays: dict[str, Any]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Add what version 2 did: version 1 knew no habits or terms, and set nothing aside."""
    plain = Conditioning.none(len(arrays["used"]) + 1, len(arrays["y_level"]))
    added = _conditioning_arrays(plain) | {"unexcited": np.zeros((1, 0))}
    return header | {"term_lag": 0, "unforced": False, "set_aside": []}, arrays | added


def _assemble(header: dict[str, Any], arrays: dict[str, Any]) -> Learned:
    labels = {side: tuple(map(str, header["channels"][side])) for side in ("inputs", "sensors")}
    channels = Channels(**{**header["channels"], **labels})
    _check(
        header, channels, arrays, {name: shape for p in _PARTS for _, name, shape in _members(p)}
    )

    def built(part: Any, **others: Any) -> Any:
        return part(**{field: arrays[name] for field, name, _ in _members(part)}, **others)

    terms = built(Terms, lag=header["term_lag"])
    lasting, following = header["dispersion"]
    baseline = built(
        Baseline,
        model=built(Model),
        samples=int(header["fitted_samples"]),
        tolerance=0 * arrays["drift"],
        conditioning=built(
            Conditioning, wrapping=built(Wrapping), staleness=built(Staleness), terms=terms
        ),
        linear=header["linear"],
        tail=Tail(*map(float, header["tail"])) if header["tail"] else None,
        dispersion=(float(lasting), float(following)),
    )
    return built(
        Learned,
        channels=channels,
        scaling=built(Scaling),
        baseline=baseline,
        envelope=built(Envelope),
        samples=int(header["samples"]),
        exact=bool(header["exact"]),
        unforced=bool(header["unforced"]),
        set_aside=tuple(map(Incident._from_dict, header["set_aside"])),
        knowledge=Knowledge().updated(channels.sensors, **header.get("knowledge", {})),
    )


def _check(
    header: dict[str, Any], channels: Channels, arrays: dict[str, Any], shapes: Mapping[str, str]
) -> None:
    """Refuse a file whose header and arrays contradict each other, or could not be learned."""
    m, p, k, t = (
        len(channels.inputs),
        len(channels.sensors),
        len(arrays["used"]),
        len(arrays["term_level"]),
    )
    sizes = {
        "m": m,
        "p": p,
        "k": k,
        "t": t,
        "j": k + 1,
        "i": k + 1 + t,
        "c": k + 1 + p,
        "2": 2,
        "3": 3,
    }
    for name, shape in shapes.items():
        array = arrays[name]
        wanted = tuple(sizes.setdefault(s, n) for s, n in zip(shape, array.shape, strict=True))
        kind = "i" if name in _WHOLE else "b" if name in ("wanders", "stale_skipped") else "f"
        finite = ~np.isinf(array) if name in ("u", "y") else np.isfinite(array)
        signed = array > 0 if name in _POSITIVE else array >= 0 if name in _NOT_NEGATIVE else True
        if array.shape != wanted or array.dtype.kind != kind or not np.all(finite & signed):
            raise ValueError(f"{name} is not a valid array of shape {wanted}")
    noise = np.block([[arrays["Q"], arrays["S"]], [arrays["S"].T, arrays["R"]]])
    size = np.sqrt(np.diag(noise))
    np.linalg.cholesky(noise / size / size[:, None] + 1e-6 * np.eye(len(noise)))
    conditions = (
        len(set(channels.sensors)) == p > 0 and len(set(channels.inputs)) == m,
        channels.dt is None or 0 < channels.dt < np.inf,
        all(1 <= factor < np.inf for factor in header["dispersion"]),
        isinstance(header["linear"], bool),
        all(0 < number < np.inf for number in header["tail"] or ()),
        header["term_lag"] in (0, 1),
        min(header["samples"], header["fitted_samples"], sizes["T"]) >= 2,
        np.array_equal(np.intersect1d(arrays["used"], range(m)), arrays["used"]),
        np.isin(arrays["term_factors"], range(sizes["c"] + sizes["h"])).all(),
        np.isin(arrays["stale_habit"], range(CUT_OFF + 1)).all(),
        not sizes["w"] % max(m, 1) and not (sizes["L"] - 1) % max(m, 1),
        np.all(size > 0) and not np.isnan(arrays["y"]).all(axis=0).any(),
    )
    if not all(conditions):
        raise ValueError("its header contradicts its arrays")
