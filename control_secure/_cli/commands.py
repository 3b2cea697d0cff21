"""What each command does."""

import json
from argparse import Namespace
from pathlib import Path
from typing import Any

from .._data_driven.behavior.behavior import Behavior, load_behavior
from .._data_driven.isolation.identify import audit_record, identify_attacks
from .._data_driven.isolation.self_check import learn_behavior
from .._data_driven.monitor.monitor import Monitor
from .._data_driven.probing.delay import identify_delay
from .._data_driven.probing.replay import identify_replay
from .._progress import phase
from .._records.export import write_csv, write_table
from .._records.files import read_log
from .._records.knowledge import keywords_of
from .._records.record import Response, unpack
from .._tables import paragraphs
from .._verdict import Verdict
from .analysis import structure, weaknesses
from .demo import run_demo
from .models import read_reference
from .options import MODES
from .watch import watch_log


def check(options: Namespace) -> int:
    verdict = _verdict(options)
    with phase("writing"):
        if options.report:
            verdict.save_report(options.report, title=f"Sensor check of {Path(options.live).name}")
        if options.reconstructed:
            write_csv(unpack(verdict.reconstructed, "the reconstruction"), options.reconstructed)
        if options.flags:
            write_table(verdict.flags, options.flags)
    print(json.dumps(verdict.to_dict(), indent=2) if options.json else verdict._brief())
    return int(bool(verdict.incidents or verdict.undecided or not verdict.attack_free))


def learn(options: Namespace) -> int:
    logs = _read_all(options.clean, options)
    behavior = _learned(logs, options, options.order)
    behavior.save(options.output)
    print(behavior)
    print(*paragraphs(line for log in logs for line in log.account), sep="\n")
    return 0


def watch(options: Namespace) -> int:
    reference = (
        load_behavior(options.behavior) if options.behavior else _read_all(options.clean, options)
    )
    return watch_log(Monitor(reference, probation=options.probation, **_settings(options)), options)


def analyze(options: Namespace) -> int:
    reference = read_reference(Path(options.model), options.inputs is not None)
    if reference is None:
        reference = _learned([_read(options.model, options)], options, None)
    if not isinstance(reference, Behavior):
        parts = structure(reference, options.max_attacked)
    else:
        parts = (
            structure(reference.to_statespace(), options.max_attacked) if reference.inputs else []
        )
    print(weaknesses(reference, options.sensor_noise, options.process_noise), *parts, sep="\n\n")
    return 0


def demo(options: Namespace) -> int:
    run_demo(Path(options.write) if options.write else None)
    return 0


def _verdict(options: Namespace) -> Verdict:
    mode = next((name for name in MODES if getattr(options, name) not in (None, False)), "")
    useless = {
        "behavior": ["order"] * (not options.config),
        "replay": ["trusted", "tolerance", *_knowledge(options)],
        "delay": ["trusted", "tolerance", "order", "max_attacked", *_knowledge(options)],
    }
    for name in useless.get(mode, []):
        if getattr(options, name) is not None:
            raise ValueError(
                f"--{name.replace('_', '-')} has no meaning with --{mode}; leave it out"
            )
    rate, most = options.false_alarm, options.max_attacked
    if mode == "replay":
        live = _read(options.live, options)
        return identify_replay(live, order=options.order, max_attacked=most, false_alarm=rate)
    if mode == "delay":
        degrees = _numbers(options.delay, "--delay")
        return identify_delay(_read(options.live, options), degrees, false_alarm=rate)
    settings = {"false_alarm": rate, **_settings(options)}
    if not mode:
        live = _read(options.live, options)
        with phase("learning and judging"):
            return audit_record(live, order=options.order, **settings)
    if mode == "behavior":
        reference: Any = load_behavior(options.behavior)
        live = _read(options.live, options, reference.inputs, reference.sensors)
    else:
        clean = _read_all(options.clean, options)
        live = _read(options.live, options, clean[0].input_labels or (), clean[0].output_labels)
        reference = _learned(clean, options, options.order)
    with phase("judging"):
        return identify_attacks(reference, live, **settings)


def _learned(logs: list[Response], options: Namespace, order: int | None) -> Behavior:
    with phase("learning"):
        return learn_behavior(logs, order=order, **_knowledge(options))


def _knowledge(options: Namespace) -> dict[str, Any]:
    return keywords_of((options.running, options.settle, options.exclude, options.range))


def _settings(options: Namespace) -> dict[str, Any]:
    tolerance = _numbers(options.tolerance, "--tolerance") if options.tolerance else None
    return {
        "max_attacked": options.max_attacked,
        "trusted": options.trusted or (),
        "tolerance": tolerance,
        **_knowledge(options),
    }


def _numbers(items: list[str], option: str) -> Any:
    """Return one number, a list of them, or a mapping for NAME=X."""
    pairs = [item.rpartition("=") for item in items]
    try:
        values = [float(value) for _, _, value in pairs]
    except ValueError:
        raise ValueError(
            f"{option} takes numbers, or NAME=NUMBER, not {','.join(items)!r}"
        ) from None
    if any(name for name, _, _ in pairs):
        return {name.strip(): value for (name, _, _), value in zip(pairs, values, strict=True)}
    return values[0] if len(values) == 1 else values


def _read(path: str, options: Namespace, inputs: Any = None, outputs: Any = None) -> Response:
    """Read a log; `inputs` and `outputs` stand in for options that were left out."""
    if options.inputs is None and inputs is None:
        raise ValueError(
            "--inputs is missing; name the input columns, or give --inputs '' for none"
        )
    return read_log(
        path,
        inputs=inputs if options.inputs is None else options.inputs,
        outputs=options.outputs or outputs,
        ignore=None if outputs else options.ignore,
        **{
            key: getattr(options, key)
            for key in ("time", "dt", "sheet", "encoding", "decimal", "dayfirst")
        },
    )


def _read_all(paths: list[str], options: Namespace) -> list[Response]:
    first = _read(paths[0], options)
    return [first, *(_read(path, options, outputs=first.output_labels) for path in paths[1:])]
