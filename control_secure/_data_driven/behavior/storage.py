"""The file of a saved behavior. docs/formats.rst describes it."""

import json
import os
from dataclasses import asdict
from typing import Any

import numpy as np

from ..._core.kalman import Model
from ..._files import atomic_write
from ..._records.record import Channels
from ..detection.thresholds import Baseline
from ..learning.excitation import Envelope
from ..learning.scaling import Scaling
from .contents import Learned

FORMAT, VERSION = "control_secure.behavior", 1

#: Each array's shape, in states n, sensors p, inputs m, used inputs k, excerpt rows T
#: and envelope width w; j is k + 1.
_SHAPES = dict(
    entry.split(":")
    for entry in (
        *("A:nn", "B:nj", "C:pn", "D:pj", "Q:nn", "R:pp", "S:np"),
        *("u_level:m", "u_spread:m", "y_level:p", "y_spread:p", "used:k"),
        *("u:Tj", "y:Tp", "optimism:p", "drift:p", "whitener:ww", "peaks:2", "reach:m"),
        *("input_steps:m", "sensor_steps:p"),
    )
)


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
        "margin": baseline.margin,
    }
    parts = (learned, baseline, baseline.model, learned.scaling, learned.envelope)
    arrays = {
        name: value for part in parts for name, value in vars(part).items() if name in _SHAPES
    }
    arrays["optimism"] = baseline.inflation
    with atomic_write(path) as stream:
        np.savez_compressed(stream, header=np.array(json.dumps(header)), **arrays)


def read(path: str | os.PathLike[str]) -> Learned:
    """Return the contents of a file that `write` made."""
    with open(path, "rb") as stream:
        try:
            archive = np.load(stream, allow_pickle=False)
            header = json.loads(archive["header"].item())
            if header["format"] != FORMAT or header["version"] < 1:
                raise ValueError("another format")
            if header["version"] <= VERSION:
                return _assemble(header, {name: archive[name] for name in _SHAPES})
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


def _assemble(header: dict[str, Any], arrays: dict[str, Any]) -> Learned:
    labels = {side: tuple(map(str, header["channels"][side])) for side in ("inputs", "sensors")}
    channels = Channels(**{**header["channels"], **labels})
    sizes = {"m": len(channels.inputs), "p": len(channels.sensors), "2": 2}
    sizes["j"] = len(arrays["used"]) + 1
    for name, shape in _SHAPES.items():
        array = arrays[name]
        wanted = tuple(sizes.setdefault(s, n) for s, n in zip(shape, array.shape, strict=True))
        if array.shape != wanted or not (name in ("u", "y") or np.isfinite(array).all()):
            raise ValueError(f"{name} is not a finite array of shape {wanted}")

    def some(names: str) -> list[Any]:
        return [arrays[name] for name in names.split()]

    u, y, inflation, drift = some("u y optimism drift")
    model, fitted, margin = (
        Model(*some("A B C D Q R S")),
        header["fitted_samples"],
        header["margin"],
    )
    return Learned(
        channels,
        Scaling(*some("u_level u_spread y_level y_spread used")),
        Baseline(model, u, y, int(fitted), inflation, drift, 0 * drift, float(margin)),
        Envelope(*some("whitener peaks reach")),
        int(header["samples"]),
        bool(header["exact"]),
        *some("input_steps sensor_steps"),
    )
