"""What loggers, historians and simulators export is read as it was meant."""

import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

import control_secure as cs
from benchmarks import dialects
from tests.records.stream_test import NAMES, streamed

ROWS = 90
DATES = pd.date_range("2025-03-13 22:00", periods=ROWS, freq="10min")


@pytest.fixture
def table(rng):
    return pd.DataFrame(rng.normal(50, 3, (ROWS, 4)).round(2), columns=NAMES).assign(time=DATES)


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        text = content if isinstance(content, str) else content.to_csv(index=False)
        (tmp_path / "log.csv").write_text(text, encoding="utf-8")
        return cs.read_log(tmp_path / "log.csv", inputs=[], **options)

    return read


def assert_is(log, table, period=600):
    assert log.output_labels == NAMES
    np.testing.assert_array_equal(log.y.T, table[NAMES])
    np.testing.assert_allclose(np.diff(log.t), period)


@pytest.mark.parametrize("first", range(0, 120, 30))
def test_random_dialects(first):
    assert {dialects.outcome(seed) for seed in range(first, first + 30)} <= {"read", "ambiguous"}


def test_a_decimal_comma_holds_far_into_a_file(read, rng):
    speed = rng.integers(995, 1005, 6000)
    lines = (f"{k};{x:,};20_5\n".translate({44: ".", 95: ","}) for k, x in enumerate(speed))
    np.testing.assert_array_equal(read("t;speed;T\n" + "".join(lines), decimal=",").y[0], speed)


@pytest.mark.parametrize("decimal", ".,")
def test_a_long_file_may_change_its_order_and_hold_markers_late(read, rng, monkeypatch, decimal):
    monkeypatch.setattr("control_secure._records.text._BLOCK", 2**13)
    dates = pd.date_range("2025-03-13", periods=6000, freq="10min")
    table = pd.DataFrame(rng.normal(50, 3, (6000, 4)).round(2), columns=NAMES)
    table.insert(0, "time", dates)
    table.loc[3000, NAMES[0]] = table.loc[5000, NAMES[1]] = np.nan
    form = {"index": False, "sep": ";", "decimal": decimal}
    later = table.loc[4000:, ["time", *NAMES[::-1]]].to_csv(na_rep="Bad", **form)
    assert_is(read(table[:4000].to_csv(**form) + later), table)


@pytest.mark.parametrize(
    "top",
    [
        "TOA5,Meadow,CR1000,E12,Std.32,soil.CR1,A5,Table1\n{}\nTS,V,V,V,V\n,Avg,Avg,Avg,Avg\n",
        "Channels,4\nSamples,90,90,90,90\nDelta_X,600,600,600,600\n***End***\n{},Comment\n",
    ],
)
def test_the_header_is_found_without_any_name(table, read, top):
    body = table[["time", *NAMES]].to_csv(index=False, header=False)
    assert_is(read(top.format(",".join(["TIMESTAMP", *NAMES])) + body), table)


def test_times_of_other_forms(table, read):
    days = (DATES - pd.Timestamp("1899-12-30")) / pd.Timedelta(days=1)
    for time in (days.to_numpy().round(6), DATES.strftime("%Y%m%d%H%M%S")):
        text = table.assign(time=time).to_csv(index=False)
        assert_is(read(text), table)
        np.testing.assert_array_equal(streamed([text.encode(), None], 600), table[NAMES])
    assert read(table.assign(time=days)).timestamps[1] == "2025-03-13 22:10:00"
    new_year = pd.date_range("2025-12-31 20:00", periods=ROWS, freq="10min")
    assert_is(read(table.assign(time=new_year.strftime(" %m/%d  %H:%M:%S"))), table)
    assert_is(read(table[::-1], dt=600), table)
    assert_is(read(table.assign(time=45_000 + np.arange(ROWS) / 100)), table, 0.01)


def test_whole_numbers_are_days_by_their_name_and_the_account_says_so(table, read):
    table = table.assign(time=45_719 + np.arange(ROWS))
    plain, dated = read(table), read(table.rename(columns={"time": "date"}))
    assert_is(plain, table, 1)
    assert_is(dated, table, 86_400)
    assert dated.timestamps[0].startswith("2025-03-03")
    logs = plain, dated, read(table.assign(time=np.arange(ROWS)))
    assert ["spreadsheet's days" in "".join(log.account) for log in logs] == [True, False, False]


def polled(table):
    rows = table.melt("time", var_name="VarName", value_name="VarValue")
    rows["time"] += pd.to_timedelta(60 * (rows.index // ROWS), "s")
    return rows.sort_values("time", ignore_index=True)[["VarName", "time", "VarValue"]]


@pytest.mark.parametrize("lost", [[], [0, 1], [120], [122]])
def test_tags_stay_in_their_round_of_polling(table, read, lost):
    text = polled(table).drop(lost).assign(Validity=1).to_csv(index=False)
    for row in lost:
        table.iloc[row // 4, row % 4] = np.nan
    assert_is(read(text, outputs=NAMES), table)
    np.testing.assert_array_equal(streamed([text.encode(), None], 600), table[NAMES])


def test_an_hour_that_comes_twice_may_be_stamped_late(table, read):
    hours = pd.date_range("2025-10-24", periods=ROWS, freq="h", tz="Europe/Berlin")
    stamps = hours.tz_localize(None) + pd.to_timedelta(1 * (np.arange(ROWS) % 5 == 1), "s")
    assert stamps.is_monotonic_increasing and stamps.is_unique
    np.testing.assert_array_equal(read(table.assign(time=stamps)).y.T, table[NAMES])


def test_jitter_may_put_an_hourly_logs_usual_step_above_an_hour(table, read):
    hours = pd.date_range("2025-10-24", periods=ROWS, freq="h", tz="Europe/Berlin")
    stamps = hours.tz_localize(None) + pd.to_timedelta(np.arange(ROWS) % 5, "s")
    np.testing.assert_array_equal(read(table.assign(time=stamps)).y.T, table[NAMES])


def test_tags_keep_their_digits_and_the_hour_that_comes_twice(table, read):
    autumn = pd.date_range("2024-10-26 22:00", periods=ROWS, freq="10min", tz="Europe/Berlin")
    rows = table.assign(time=autumn.tz_localize(None)).melt("time", var_name="tag")
    log = read(rows.assign(tag=1_000_001 + rows.index // ROWS))
    assert log.output_labels == ["1000001", "1000002", "1000003", "1000004"]
    np.testing.assert_array_equal(log.y.T, table[NAMES])


def test_each_channel_may_have_its_own_times(table, read):
    pairs = [table[["time", name]].add_prefix(f"{name} ").copy() for name in NAMES]
    pairs[2] = pairs[2].drop([40, 41]).reset_index(drop=True)
    table.iloc[40:42, 2] = np.nan
    wide = pd.concat(pairs, axis=1).rename(columns={f"{name} {name}": name for name in NAMES})
    assert_is(read(wide), table)


def test_cells_keep_their_scale(table, read):
    cells = table.flow.astype(object)
    cells[[20, 21, 22]] = "High", "OFF", "1.018k"
    text = table.assign(flow=cells).to_csv(index=False)
    table.loc[20:22, "flow"] = np.nan, 0, 1018
    np.testing.assert_allclose(read(text).y.T, table[NAMES])
    np.testing.assert_allclose(streamed([text.encode(), None], 600), table[NAMES])
    with pytest.raises(ValueError, match="not a number like the others"):
        read(table.assign(flow=["998"] + ["1.2M"] * (ROWS - 1)))


@pytest.mark.parametrize(
    ("good", "bad", "count"), [(192, 0, 60), (0, 2**31, 60), (1, 0, 9), ("Running", "Failed", 1)]
)
def test_a_quality_blanks_only_the_bad_readings(table, read, good, bad, count):
    log = read(table.assign(flow_quality=[good] * (ROWS - count) + [bad] * count))
    table.loc[ROWS - count :, "flow"] = np.nan
    assert_is(log, table)


#: BadSensorFailure in OPC UA, and an uncertain value; then OPC DA's failure of communication.
FAILURE, UNCERTAIN, NO_LINK = 0x808C0000, 0x40900000, 24


@pytest.mark.parametrize("count", [10, 80])
@pytest.mark.parametrize(
    ("column", "good", "bad"),
    [
        ("flow.StatusCode", 0, FAILURE),
        ("flow status code", "Good", "BadSensorFailure"),
        ("flow_status", 192, 0),
        ("flow_status", 0x00A90000, UNCERTAIN),
        ("flow_quality", "0x00000000", hex(FAILURE)),
        ("flow_quality", 0, FAILURE - 2**32),
        ("flow_quality", 216, NO_LINK),
        ("flow_quality", 0x1200 + 193, 64),
    ],
)
def test_opc_codes_go_by_their_definitions(table, read, column, good, bad, count):
    logged = table.assign(**{column: [good] * (ROWS - count) + [bad] * count})
    table.loc[ROWS - count :, "flow"] = np.nan
    assert_is(read(logged), table)
    rows = streamed([logged.to_csv(index=False).encode(), None], 600)
    np.testing.assert_array_equal(rows, table[NAMES])


@pytest.mark.parametrize(
    ("own", "other", "is_good"), [(0, 192, False), (0, 0, True), (NO_LINK, "", False)]
)
def test_a_code_that_never_changes(table, read, own, other, is_good):
    logged = table.assign(flow_quality=own, level_quality=other)
    table["flow"] += 0 if is_good else np.nan
    assert_is(read(logged, outputs=NAMES), table)
    rows = streamed([logged.to_csv(index=False).encode(), None], 600)
    np.testing.assert_array_equal(rows, table[NAMES])


def test_a_status_code_beside_each_tag(table, read):
    long = table.melt("time", var_name="tag").sort_values("time", kind="stable")
    long["StatusCode"] = FAILURE * ((long.tag == "flow") & (long.time >= DATES[70]))
    table.loc[70:, "flow"] = np.nan
    assert_is(read(long), table)


def test_the_state_of_a_machine_is_no_quality(table, read):
    log = read(table.assign(flow_status=192, pump_status=np.arange(ROWS) // 7 % 2))
    assert log.output_labels == [*NAMES, "pump_status"]
    assert not np.isnan(log.y).any()


def test_a_code_that_may_be_bad_is_not_taken_for_good(table, read):
    with pytest.raises(ValueError, match="nothing says which is good"):
        read(table.assign(flow_quality=[0] * 10 + [NO_LINK] * (ROWS - 10)))


@pytest.mark.parametrize(
    ("name", "rate"), [("time", 8), ("time", 16), ("t", 60), ("time_s", 24), ("Time (s)", 96)]
)
def test_seconds_since_midnight_stay_seconds(table, read, name, rate):
    log = read(table.assign(time=36000 + np.arange(ROWS) / rate).rename(columns={"time": name}))
    assert_is(log, table, 1 / rate)
    assert not hasattr(log, "timestamps")


def test_a_count_of_days_is_said_to_be_one(table, read):
    log = read(table.assign(time=45729 + np.arange(ROWS) / 144))
    assert_is(log, table)
    assert log.timestamps[1] == "2025-03-13 00:10:00"
    assert "time: taken as a spreadsheet's count of days." in log.account


def test_other_columns_called_quality(table, read, rng):
    assert not np.isnan(read(table.assign(flow_quality=rng.random(ROWS).round(1))).y).any()
    unknown = table.assign(flow_quality=np.arange(ROWS) % 2)
    with pytest.raises(ValueError, match="nothing says which is good"):
        read(unknown)
    assert_is(read(unknown, ignore="flow_quality"), table)


def test_a_signed_register_that_was_logged_as_unsigned(table, read, rng):
    wave = np.round(300 * np.sin(np.arange(ROWS) / 5))
    count = np.cumsum(rng.integers(500, 2500, ROWS)) % 2**16
    coded = np.where(np.arange(ROWS) % 30, 20 + wave % 7, 65535)
    log = read(table.assign(pump=wave % 2**16, flow=wave % 2**16 / 10, level=count, T=coded))
    np.testing.assert_allclose(log.y, [wave, wave / 10, count, coded], atol=1e-9)


def test_a_modelica_result(table, tmp_path):
    def letters(*words):
        return np.array([list(word.ljust(12)) for word in words])

    names = letters("Time", "tank.T", "minus.T", "mass")
    content = {
        "Aclass": letters("Atrajectory", "1.1", "", "binTrans"),
        "name": names.T,
        "dataInfo": np.array([[0, 2, 2, 1], [1, 2, -2, 2]], "i4"),
        "data_1": np.array([[0, 89.0], [80, 80]]),
        "data_2": np.array([np.arange(ROWS), table.flow]),
    }
    for key in ("Aclass", "name"):
        content[key] = np.array(["".join(row) for row in content[key]])
    savemat(tmp_path / "result.mat", content, format="4")
    log = cs.read_log(tmp_path / "result.mat", inputs=[])
    assert log.output_labels == ["tank.T", "minus.T"]
    np.testing.assert_array_equal(log.y, [table.flow, -table.flow])


def test_too_many_sensors_are_refused_for_that(read, rng):
    with pytest.raises(ValueError, match="limit"):
        cs.as_response(pd.DataFrame(rng.random((5, 5000))))
    tags = np.tile([f"T{k}" for k in range(4100)], 3)
    with pytest.raises(ValueError, match="limit"):
        read(pd.DataFrame({"time": np.arange(len(tags)) // 4100, "tag": tags, "value": 1.5}))


@pytest.mark.parametrize("delimiter", ",;\t")
@pytest.mark.parametrize("row", [-2, -1])
def test_a_quoted_delimiter_does_not_hide_whether_the_last_line_is_whole(
    table, read, delimiter, row
):
    notes = ["checked"] * ROWS
    notes[row] = f"north{delimiter} south"
    text = table.assign(note=notes)[["time", "note", *NAMES]].to_csv(
        index=False, sep=delimiter, float_format="%.2f"
    )
    assert_is(read(text.rstrip()), table)
    assert_is(read(text.rstrip()[:-1]), table[:-1])


@pytest.mark.parametrize(
    ("form", "first"),
    [
        ("%Y-%m-%d %H:%M", "2024-03-13 20:00"),
        ("%Y-%m-%dT%H:%M:%S+01:00", "2024-03-13T20:00:00+01:00"),
        ("%Y-%m-%d %H:%M:%S.000", "2024-03-13 20:00:00.000"),
        ("%d.%m.%Y %H:%M", "13.03.2024 20:00"),
        ("%m/%d/%Y %I:%M %p", "03/13/2024 08:00 PM"),
        ("%d/%m/%y %H", "13/03/24 19 + 1:00:00"),
    ],
)
def test_a_gap_is_dated_from_its_start(form, first, rng, tmp_path):
    times = pd.date_range("2024-03-01", periods=600, freq="h")
    table = pd.DataFrame(rng.standard_normal((600, 1)) * [1, 2, 3], times.strftime(form), [*"abc"])
    table += 0.1 * rng.standard_normal(table.shape)
    table.drop(table.index[308:358]).to_csv(tmp_path / "x.csv", index_label="time")
    verdict = cs.audit_record(cs.read_log(tmp_path / "x.csv", inputs=[]))
    ((start, stop),) = verdict.to_dict()["silent"]["a"]["spans"]
    assert start == first
    assert stop in (table.index[357], f"{table.index[307]} + 2 days, 2:00:00")
