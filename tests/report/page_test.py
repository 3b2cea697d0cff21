"""The report, in the system's Chromium."""

import base64
import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from selenium.webdriver import ActionChains
from selenium.webdriver.common.by import By
from selenium.webdriver.support.ui import Select

import control_secure as cs
from benchmarks import field, report
from benchmarks.scale import collusion

pytestmark = [
    pytest.mark.xdist_group("browser"),
    pytest.mark.skipif(not all(report.programs()), reason="it needs chromium and chromedriver"),
]
NAMES = ["</script><script>alert(1)</script>", '<a href="x">b</a> %{y}', "温度 & $co$"]


@pytest.fixture(scope="module")
def chromium():
    with report.chromium() as browser:
        yield browser


@pytest.fixture
def opened(chromium, tmp_path):
    def opened(verdict, **options):
        verdict.save_report(tmp_path / "r.html", **options)
        chromium.get((tmp_path / "r.html").as_uri())
        return chromium

    yield opened
    assert report.complaints(chromium) == []
    assert chromium.execute_script("return performance.getEntriesByType('resource')") == []
    assert (tmp_path / "r.html").stat().st_size < 7e6


@pytest.fixture(scope="module")
def verdict():
    return report.long_verdict(20_000, 12, 4)


def texts(page, selector):
    """Read them in one step, since the plots replace their elements when they are resized."""
    script = "return [...document.querySelectorAll(arguments[0])].map(e => e.textContent.trim())"
    return page.execute_script(script, selector)


def traces(page):
    found = page.execute_script("return detail.data.map(({name, x, y}) => [name, [x, y]])")
    return {name: pd.Series(y, pd.to_datetime(x), float) for name, (x, y) in found}


def test_a_click_on_the_timeline_zooms_to_the_reading_the_estimate_and_its_band(opened, verdict):
    page = opened(verdict)
    assert texts(page, "#timeline .ytick") == list(verdict.sensors)
    bar = page.find_elements(
        By.CSS_SELECTOR, "#timeline .barlayer .trace.bars:last-child .point path"
    )[2]
    ActionChains(page, 30).move_to_element(bar).pause(0.3).click().pause(0.3).perform()
    incident = sorted(verdict.incidents, key=lambda each: -each.confidence)[2]
    (label,), (start, end) = incident.channels, pd.to_datetime(incident._when)
    first, last = pd.to_datetime(report.view(page))
    assert first < start < end < last < first + 3 * (end - start)
    assert label in texts(page, "#caption")[0]
    drawn = traces(page)
    assert set(drawn) == {"reading", "estimate", "its usual error", "at fault"}
    errors = (drawn["at fault"] - drawn["estimate"]).dropna()
    assert errors.mean() == pytest.approx(incident.size[label], rel=0.05)
    report.drag_across(page, "detail")
    assert first < pd.Timestamp(report.view(page)[0])


def test_a_spike_survives_thinning(opened, verdict):
    page, readings = opened(verdict), verdict._details.record.y
    for j in (5, 11):
        Select(page.find_element(By.ID, "channel")).select_by_visible_text(verdict.sensors[j])
        drawn = traces(page)["reading"]
        assert len(drawn) < len(readings) / 2
        assert [drawn.min(), drawn.max()] == pytest.approx(np.quantile(readings[:, j], [0, 1]))
        assert drawn.idxmax() == pd.Timestamp(verdict._details.record.when(readings[:, j].argmax()))


def test_incidents_sort_by_confidence_or_by_time(opened, verdict):
    for incident, confidence in zip(verdict.incidents, [0.6, 0.9, 0.7, 0.95, 0.8], strict=True):
        object.__setattr__(incident, "confidence", confidence)
    page = opened(verdict)
    assert texts(page, "#incidents td:last-child") == ["95%", "90%", "80%", "70%", "60%"]
    page.find_element(By.CSS_SELECTOR, "#incidents th button").click()
    assert texts(page, "#incidents td:last-child") == ["60%", "90%", "70%", "95%", "80%"]
    assert page.find_element(By.TAG_NAME, "body").text.count(verdict.incidents[0].reason) == 1


def test_labels_stay_text(opened, clean, live):
    records = [
        cs.attacks.bias(r, [0, 1], size, start=26.0) for r, size in ((clean, 0), (live, 0.1))
    ]
    for record in records:
        record.output_labels = NAMES
    page = opened(cs.identify_attacks(*records), title="<b>")
    assert texts(page, "h1") == ["<b>"]
    assert texts(page, "#timeline .ytick") == texts(page, "#channel option")[1:4] == NAMES
    assert texts(page, "#detail .annotation-text") == NAMES[:2]
    assert len(page.find_elements(By.TAG_NAME, "script")) == 3
    assert not page.find_elements(By.CSS_SELECTOR, "a[href='x'], a[*|href='x']")


def test_no_incident_and_a_hundred_sensors(opened, clean, live):
    assert "None." in opened(cs.identify_attacks(clean, live)).page_source
    page = opened(cs.identify_attacks(*collusion(100, 9, 6, clean_samples=300)[:2]))
    assert len(texts(page, "#timeline .ytick")) == 100
    assert texts(page, "summary") == ["All 100"]


@pytest.fixture(scope="module")
def eventful(rig, noisy_behavior):
    """Thirty brief faults and then a long one on l3, and a silence of v3."""
    live = rig.record(np.random.default_rng(1), 12_000)
    for start in range(200, 9200, 300):
        live.y[1, start : start + 20] += rig.size[1]
    live.y[1, 11_000:11_400] -= 0.5 * rig.size[1]
    live.y[2, 10_000:10_100] = np.nan
    return cs.identify_attacks(noisy_behavior, live)


def test_the_table_of_sensors_has_each_incident_on_its_own(opened, eventful):
    cells = np.reshape(texts(opened(eventful), "tr.attacked td"), (-1, 7))
    assert len(cells) == len(eventful.incidents) == 31
    assert cells[:, 2:5].tolist() == [[*x._when, x.kind["l3"]] for x in eventful.incidents]
    assert cells[:, 5].astype(float) == pytest.approx(
        [x.size["l3"] for x in eventful.incidents], rel=0.01
    )
    assert str(eventful).splitlines()[3].split() == ["l3", "attacked", "31", "incidents"]


def test_a_bar_is_as_long_as_its_incident(opened, eventful):
    page = opened(eventful)
    script = "return timeline.data.filter(t => t.type == 'bar').map(t => [t.name, [t.base, t.x]])"
    bars = {name: np.array(sorted(zip(*x, strict=True))) for name, x in page.execute_script(script)}
    spans = [(x.start, x.end - x.start) for x in eventful.incidents]
    assert bars["sensor at fault"] == pytest.approx(np.array(spans))
    assert bars["unchecked"] == pytest.approx(1.3 * np.array([[10_000, 100]]))
    mark = page.find_elements(By.CSS_SELECTOR, "#timeline .scatterlayer .point")[7]
    ActionChains(page, 30).move_to_element(mark).pause(0.3).click().pause(0.3).perform()
    brief = sorted(eventful.incidents[:30], key=lambda each: -each.confidence)[7]
    assert texts(page, "#caption")[0].startswith(brief._span())


@pytest.mark.skipif(not shutil.which("pdftotext"), reason="it needs pdftotext")
def test_the_print_has_every_incident_and_the_whole_timeline(opened, eventful, tmp_path):
    (tmp_path / "r.pdf").write_bytes(base64.b64decode(opened(eventful).print_page()))
    command = ["pdftotext", "-layout", tmp_path / "r.pdf", "-"]
    printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    listed = re.findall(r"^\W*([\d.]+) +([\d.]+) +sensor at fault", printed, re.MULTILINE)
    assert sorted(listed) == sorted(x._when for x in eventful.incidents)
    assert "14k" in printed.partition("31 incident")[0]


def test_a_replay_that_the_others_agree_with_is_captioned_as_a_copy(opened, data):
    verdict = cs.identify_attacks(*field.batadal_records())
    # The replayed flow of the first pump is within 0.2 of its estimate.
    (faint,) = (x for x in verdict.incidents if x.kind.get("F_PU1") == "replay")
    assert "contradict" not in faint.reason
    assert all(x > 0 for label, x in verdict.size.items() if verdict.kind[label] == "replay")
    page = opened(verdict)
    page.find_element(By.XPATH, "//tr[contains(., 'F_PU1 repeated readings')]").click()
    assert "repeat earlier ones exactly" in texts(page, "#caption")[0]
