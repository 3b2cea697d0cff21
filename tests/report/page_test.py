"""The report, in the system's Chromium."""

import numpy as np
import pandas as pd
import pytest
from selenium.webdriver import ActionChains
from selenium.webdriver.common.by import By
from selenium.webdriver.support.ui import Select

import control_secure as cs
from benchmarks import report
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
    bar = page.find_elements(By.CSS_SELECTOR, "#timeline .trace.bars:last-child .point path")[2]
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
