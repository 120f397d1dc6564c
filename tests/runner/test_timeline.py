import pytest

from dkrun.config.timeline import build_timeline
from dkrun.errors import InputError
from tests.runner.helpers import CRYSTAL, changed


def test_times_are_the_decimals_that_a_person_would_write():
    timeline = build_timeline(
        changed(CRYSTAL, time={"start": 0.1, "end": 0.9}, output__snapshots=5)
    )
    assert timeline.samples == (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9)
    assert timeline.snapshots == timeline.samples[::2]


def test_the_window_includes_a_midpoint_that_was_rounded_up():
    config = changed(CRYSTAL, time={"start": 0.1, "end": 0.2})
    assert config.output.average_from > 0.15
    timeline = build_timeline(config)
    assert timeline.samples[timeline.window] == 0.15


def test_an_extended_run_keeps_its_spacing_and_every_end():
    timeline = build_timeline(changed(CRYSTAL, time={"end": 2.2, "extended_from": [1, 1.2]}))
    assert timeline.snapshots == (0, 0.5, 1, 1.2, 1.5, 2, 2.2)


@pytest.mark.parametrize(
    ("time", "message"),
    [
        ({"start": 1e15, "end": 1e15 + 0.25}, "too close"),
        ({"end": 1e12, "extended_from": [1]}, "the limit"),
    ],
)
def test_impossible_timelines_are_refused(time, message):
    with pytest.raises(InputError, match=message):
        build_timeline(changed(CRYSTAL, time=time))


@pytest.mark.parametrize(
    ("time", "first", "expected"),
    [
        ({"start": 1e-4, "end": 1}, None, [1e-4, 1e-3, 0.01, 0.1, 1]),
        ({"end": 10}, None, [0, 0.01, 0.1, 1, 10]),
        ({"end": 8}, 1, [0, 1, 2, 4, 8]),
        ({"start": -1, "end": 7}, 0, [-1, 0, 1, 3, 7]),
        ({"end": 40, "extended_from": [8, 16]}, 1, [0, 1, 2, 4, 8, 16, 32, 40]),
    ],
)
def test_log_spacing(time, first, expected):
    output = {"spacing": "log", "samples": 5, "snapshots": 2, "first_time": first}
    timeline = build_timeline(changed(CRYSTAL, time=time, output=output))
    assert timeline.samples == pytest.approx(expected)
    assert set(timeline.snapshots) <= set(timeline.samples)
