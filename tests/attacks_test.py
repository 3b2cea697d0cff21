import control as ct
import numpy as np
import pytest

import control_secure as cs

T = np.arange(6.0)
TRUE = ct.TimeResponseData(T, [T + 10, -T], inputs=[T], output_labels=["a", "b"])
WIRE = ct.ss([], [], [], np.eye(2), 1, outputs=["a", "b"])


@pytest.mark.parametrize(
    ("name", "options", "expected"),
    [
        ("inject", {"signal": [1, 2, 3]}, [13, 15, 17]),
        ("inject", {"signal": lambda t: -t}, [10, 10, 10]),
        ("bias", {"size": 1}, [13, 14, 15]),
        ("ramp", {"size": 4}, [12, 15, 18]),
        ("gain", {"factor": 2, "about": 10}, [14, 16, 18]),
        ("delay", {"samples": 3}, [10, 10, 11]),
        ("freeze", {}, [11, 11, 11]),
        ("freeze", {"value": 0}, [0, 0, 0]),
        ("replay", {}, [10, 11, 10]),
        ("replay", {"samples": 2}, [10, 11, 12]),
        ("replay", {"source": TRUE}, [10, 11, 12]),
    ],
)
def test_attacks_on_responses(name, options, expected):
    false = getattr(cs.attacks, name)(TRUE, "a", start=2, stop=5, **options)
    np.testing.assert_array_equal(false.y, [[10, 11, *expected, 15], -T])
    np.testing.assert_array_equal(TRUE.y[0], T + 10)


@pytest.mark.parametrize(
    ("name", "options", "expected"),
    [
        ("inject", {"signal": 1}, [13, 14, 15]),
        ("inject", {"signal": lambda t: -t}, [10, 10, 10]),
        ("delay", {"samples": 2}, [10, 11, 12]),
        ("freeze", {}, [11, 11, 11]),
        ("freeze", {"value": 0}, [0, 0, 0]),
        ("replay", {"samples": 2}, [10, 11, 10]),
    ],
)
def test_attack_blocks(name, options, expected):
    block = getattr(cs.attacks, f"{name}_block")(WIRE, "a", start=2, stop=5, **options)
    assert block.output_labels == ["a_received", "b_received"]
    np.testing.assert_array_equal(
        ct.input_output_response(block, T, TRUE.y).y, [[10, 11, *expected, 15], -T]
    )


def test_bad_attacks():
    with pytest.raises(ValueError, match="cover no sample"):
        cs.attacks.bias(TRUE, 0, 1.0, start=50)
    with pytest.raises(ValueError, match="signal has shape"):
        cs.attacks.inject(TRUE, 0, [1, 2])
    with pytest.raises(ValueError, match="too few to replay"):
        cs.attacks.replay(TRUE, 0)
    with pytest.raises(ValueError, match="discrete"):
        cs.attacks.freeze_block(cs.plants.chain(2), 0)
