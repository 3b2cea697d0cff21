import base64
import re

import control as ct
import matplotlib.pyplot as plt
import numpy as np
import pytest

import control_secure as cs
from benchmarks.scale import collusion
from benchmarks.simulation import Rig, random_plant

NAMES = ["<script>a</script>", r"$\frac$", "温度 & co"]


@pytest.fixture
def awkward(clean, live):
    records = [
        cs.attacks.bias(r, [0, 1], size, start=26.0) for r, size in ((clean, 0), (live, 0.1))
    ]
    for record in records:
        record.output_labels = NAMES
    return cs.identify_attacks(*records)


def test_plot_shows_reading_and_estimate(clean, live):
    false = cs.attacks.bias(live, "v3", 0.05, start=26.0)
    plot = cs.identify_attacks(clean, false).plot()
    assert isinstance(plot, ct.ControlPlot)
    reading, estimate = plot.lines[2, 0]
    np.testing.assert_array_equal(reading.get_ydata(), false.y[2])
    np.testing.assert_allclose(estimate.get_ydata(), live.y[2], atol=1e-6)
    plt.close(plot.figure)


def test_names_stay_text_in_plots(awkward):
    plot = awkward.plot(NAMES[:2])
    plot.figure.canvas.draw()
    assert plot.axes[1, 0].get_title("left").startswith(NAMES[1])
    plt.close(plot.figure)


def test_the_report_is_self_contained_and_escaped(awkward, tmp_path):
    awkward.save_report(tmp_path / "r.html", title="<b>")
    page = (tmp_path / "r.html").read_text(encoding="utf-8")
    assert not re.search(r"<script|<b></|https?:", page)
    assert "温度 &amp; co" in page
    images = [base64.b64decode(data).decode() for data in re.findall(r'base64,([^"]+)', page)]
    assert "&lt;script&gt;" in images[0]
    assert NAMES[1] in images[1]


def test_a_hundred_sensors_stay_readable(tmp_path):
    verdict = cs.identify_attacks(*collusion(100, 9, 6, clean_samples=300)[:2])
    verdict.save_report(tmp_path / "r.html")
    page = (tmp_path / "r.html").read_text(encoding="utf-8")
    assert page.count("<img") == 1 + len(verdict.incidents)
    assert "<summary>All 100</summary>" in page
    plot = verdict.plot()
    assert len(plot.axes) == 8
    plt.close(plot.figure)


def test_a_long_log_with_many_incidents_gives_a_small_report(tmp_path, rng):
    rig = Rig(random_plant(rng, 4, 2, 30))
    behavior, live = cs.learn_behavior(rig.record(rng, 3000)), rig.record(rng, 5000)
    for j in range(12):
        live = cs.attacks.bias(live, j, rig.size[j], start=400 * j + 100, stop=400 * j + 300)
    verdict = cs.identify_attacks(behavior, live)
    verdict.save_report(tmp_path / "r.html")
    page = (tmp_path / "r.html").read_text(encoding="utf-8")
    assert page.index("Timeline of the incidents") < page.index("100 to 300: sensor y[0]")
    assert page.count("<img") == 13
    assert len(page) < 2e6
