"""A log that comes in pieces is read as the whole file is."""

import json
import os

import numpy as np
import pandas as pd
import pytest

import control_secure as cs
from control_secure._records.columns import Request
from control_secure._records.live_clock import LiveClock
from control_secure._records.live_values import Habits
from control_secure._records.sources import _decoded, lines_of
from control_secure._records.stream import Progress, RowReader

NAMES, ROWS = ["pump", "flow", "level", "T"], 120
REQUEST = Request(NAMES[:1], NAMES[1:], None)
#: Each form of a time, with the period in seconds.
CLOCKS = [
    ("{:.1f}", 0.5),
    ("%Y-%m-%d %H:%M:%S", 600.0),
    ("%Y-%m-%dT%H:%M:%S+01:00", 1.0),
    ("%d.%m.%Y %H:%M", 3600.0),
    ("%m/%d/%Y %I:%M:%S %p", 1800.0),
    ("%d %b %Y %H:%M", 60.0),
    ("%H:%M:%S", 10.0),
]


def streamed(blocks, dt, complaints=None, decimal=None):
    """Return the samples in some blocks of bytes, with a row of NaN for each lost one."""
    progress = Progress(LiveClock(dt, True), Habits(decimal), None)
    complain = (complaints if complaints is not None else []).append
    reader = RowReader(REQUEST, progress, False, complain, lambda: None)
    samples = [x for lines in _decoded(iter(blocks), REQUEST, None) for x in reader.take(lines)]
    rows = [[[np.nan] * 4] * each.lost + [each.values] for each in (*samples, *reader.finish())]
    return np.concatenate(rows)


def random_log(rng):
    """Return the bytes of a log in a random dialect, with a logger's mishaps, and its period."""
    (form, dt), delimiter = CLOCKS[rng.integers(len(CLOCKS))], rng.choice([",", ";", "\t"])
    mark = rng.choice([".", ","]) if delimiter != "," else "."
    start = pd.Timestamp("2026-02-27 23:50")
    times = [
        form.format(k * dt).replace(".", mark)
        if "{" in form
        else (start + pd.Timedelta(seconds=k * dt)).strftime(form)
        for k in range(ROWS)
    ]
    table = {"time": times}
    for name in rng.permutation(NAMES).tolist():
        table[name] = [f"{x:.4f}".replace(".", mark) for x in rng.normal(5, 3, ROWS)]
        if name == "pump" and rng.random() < 0.3:
            table[name] = rng.choice(["ON", "OFF"], ROWS).tolist()
        elif rng.random() < 0.2:
            table[name] = [f"{cell} bar" for cell in table[name]]
        for k in rng.integers(10, ROWS, rng.integers(4)):
            table[name][k] = rng.choice(["", "Bad", "#N/A", "NaN", "I/O Timeout"])
        if rng.random() < 0.3:
            good, bad = [("Good", "Bad"), ("192", "0")][rng.integers(2)]
            wrong = (rng.random(ROWS) < 0.05) & (np.arange(ROWS) > 5)
            table[f"{name} quality"] = np.where(wrong, bad, good).tolist()
    if rng.random() < 0.3:
        table["site"] = ["North"] * ROWS
    rows = [delimiter.join(cells) for cells in zip(*table.values(), strict=True)]
    lost, twice, late, noted = 15 + 25 * rng.permutation(4)
    rows[late : late + 3] = rng.permutation(rows[late : late + 3]).tolist()
    rows[twice] += "\n" + rows[twice - rng.integers(2)]
    rows[noted] += rng.choice(["", "\n", "\n# restarted", "\n" + delimiter.join(table)])
    del rows[lost : lost + rng.integers(4)]
    head = ["Logger export"] * rng.integers(2) + [delimiter.join(table)]
    text = "\n".join([*head, *rows, ""]).replace("\n", rng.choice(["\n", "\r\n", "\r"]))
    return text.encode(rng.choice(["utf-8", "utf-8-sig", "utf-16"])), dt


@pytest.mark.parametrize("seed", range(80))
def test_random_pieces_give_what_the_whole_file_does(seed, tmp_path):
    rng = np.random.default_rng(seed)
    data, dt = random_log(rng)
    (tmp_path / "log.csv").write_bytes(data)
    whole = cs.read_log(tmp_path / "log.csv", inputs=NAMES[:1], outputs=NAMES[1:])
    cuts = np.sort(rng.integers(len(data), size=rng.choice([0, 10, 300])))
    pieces = [data[a:b] for a, b in zip([0, *cuts], [*cuts, len(data)], strict=True)]
    blocks = [block for piece in pieces for block in [piece, b""][: rng.integers(1, 3)]]
    np.testing.assert_array_equal(streamed([*blocks, None], dt), np.r_[whole.u, whole.y].T)


@pytest.fixture
def values(rng):
    return rng.normal(5, 3, (ROWS, 4)).round(3)


def csv(times, values, names=("time", *NAMES)):
    rows = (",".join(map(str, [time, *row])) for time, row in zip(times, values, strict=True))
    return "\n".join([",".join(names), *rows, ""]).encode()


def test_json_lines(values):
    rows = [{"time": k, **dict(zip(NAMES, row, strict=True))} for k, row in enumerate(values)]
    del rows[0]["T"]
    rows[50]["flow"], rows[60]["site"] = None, {"name": "North"}
    lines, complaints = [json.dumps(row) for row in rows], []
    lines[70] = lines[70][:30]
    values[0, 3] = values[50, 1] = values[70] = np.nan
    np.testing.assert_array_equal(
        streamed(["\n".join(lines).encode(), None], 1, complaints), values
    )
    assert complaints == ["line 71: it is no JSON object; skipped"]


def test_a_decimal_comma_is_for_the_strings_of_json_alone(values):
    rows = [{"time": k / 2, **dict(zip(NAMES, row, strict=True))} for k, row in enumerate(values)]
    lines = (json.dumps(row | {"T": str(row["T"]).replace(".", ",")}) for row in rows)
    found = streamed(["\n".join(lines).encode(), None], 0.5, decimal=",")
    np.testing.assert_array_equal(found, values)


@pytest.mark.skipif(os.name != "posix", reason="it renames a file that is open")
@pytest.mark.parametrize("created", ["", "time,pump\n"])
def test_a_renamed_file_is_followed_until_its_logger_moves_on(tmp_path, monkeypatch, created):
    monkeypatch.setattr("control_secure._records.sources._PAUSE", 0)
    path, found = tmp_path / "live.csv", []

    def read():
        found.extend(line for _ in range(5) for line in next(source).lines)

    with path.open("w", buffering=1) as logger:
        logger.write("time,pump\n0,1\n")
        source = lines_of(str(path), REQUEST, None)
        read()
        path.rename(tmp_path / "live.csv.1")
        path.write_text(created)
        read()
        logger.write("1,1\n")
        read()
        logger.write("2,1\n")
    path.write_text("time,pump\n3,1\n")
    read()
    source.close()
    assert "".join(found) == "time,pump\n0,1\n1,1\n2,1\ntime,pump\n3,1\n"


def test_a_row_for_each_tag(values):
    rows = [(k + j / 10, (NAMES[j], values[k, j])) for k in range(ROWS) for j in range(4)]
    del rows[4 * 30 + 2]
    values[30, 2] = np.nan
    text = csv(*zip(*rows, strict=True), ("time", "tag", "value"))
    np.testing.assert_array_equal(streamed([text, None], 1), values)


@pytest.mark.parametrize(
    ("times", "dt"),
    [
        (np.arange(ROWS) + np.random.default_rng(0).uniform(-0.3, 0.3, ROWS), 1),
        (np.arange(ROWS) // 4, 0.25),
        (np.round(np.arange(ROWS) / 3, 2), 1 / 3),
        (np.arange(ROWS) % 70, 1),
        ([f"2026-10-25 0{(k - 60 * (k >= 60)) // 60 + 2}:{k % 60:02}" for k in range(ROWS)], 60),
    ],
    ids=["jitter", "coarse stamps", "rounded stamps", "restart", "end of summer time"],
)
def test_odd_clocks_lose_no_row(values, times, dt):
    np.testing.assert_array_equal(streamed([csv(times, values), None], dt), values)


@pytest.mark.parametrize("factor", [0.5, 1.05, 1000])
@pytest.mark.parametrize("name", ["time", "t", "elapsed"])
def test_another_period_is_refused(values, factor, name):
    with pytest.raises(ValueError, match=f"period of {2 * factor:g}, but the behavior has 2"):
        streamed([csv(2 * factor * np.arange(ROWS), values, (name, *NAMES)), None], 2)


@pytest.mark.parametrize("timed", [True, False])
@pytest.mark.parametrize("cut", [1, 37, 64])
def test_a_longer_copy_gives_each_row_once(values, timed, cut):
    names = ("time" if timed else "site", *NAMES)
    times = np.arange(ROWS) if timed else ["North"] * ROWS
    files = csv(times[:cut], values[:cut], names), None, csv(times, values, names), None
    np.testing.assert_array_equal(streamed(files, 1), values)


def test_rotated_files_may_overlap_lack_a_header_or_have_other_columns(values):
    times, turned = np.arange(ROWS), ("time", *NAMES[::-1])
    files = [
        csv(times[:40], values[:40]),
        csv(times[30:60], values[30:60]),
        csv(times[60:90], values[60:90]).split(b"\n", 1)[1],
        csv(times[90:], values[90:, ::-1], turned),
    ]
    np.testing.assert_array_equal(streamed([x for f in files for x in (f, None)], 1), values)


def test_each_bad_row_gets_one_warning_with_its_line(values):
    lines, complaints = csv(np.arange(ROWS), values).decode().splitlines(), []
    lines[21] += ",7"
    lines[41] = lines[41].replace(",", ",1.2.3", 1)
    lines[61] = "soon" + lines[61][2:]
    lines[-1] = lines[-1].rsplit(",", 1)[0]
    values[[20, 40, 60]] = np.nan
    found = streamed(["\n".join(lines).encode(), None], 1, complaints)
    np.testing.assert_array_equal(found, values[:-1])
    assert sorted(int(text.split()[1].rstrip(":")) for text in complaints) == [22, 42, 62, 121]
