"""A topic's stamps against the times of logging."""

import numpy as np
import pytest

from rigcal.recording.recording import open_recording
from rigcal.simulation.recording_bags import image_message, velodyne_message, write_bag
from rigcal.simulation.recording_clocks import HostClock
from rigcal.simulation.recording_packets import SimulatedVelodyne
from rigcal.workflows.read_scans import read_scans
from tests.sources.bag_messages import START, cloud, logged
from tests.sources.helpers import room, write_rig

pytestmark = pytest.mark.filterwarnings("ignore:.*stamps")
STARTS = START + np.arange(20) / 10
SWEEP = np.linspace(0, 0.1, 3)


def record(folder, stamps, point_times=lambda stamp: SWEEP, log=lambda time: time, **options):
    """Scans are logged at their end, and images 20 ms after they were taken."""
    messages = []
    for start, stamp in zip(STARTS, stamps, strict=True):
        messages.append(logged(image_message("/cam", start, np.zeros((4, 4), np.uint8)), log(start + 0.02)))
        messages.append(logged(cloud("/points", stamp, np.eye(3), times=point_times(stamp)), log(start + 0.1)))
    write_bag(folder / "a.bag", messages)
    return open_recording(write_rig(folder, lidar={"data": "a.bag", "options": options}, cam={"data": "a.bag"}))


def said(recording):
    return [f"{finding.severity}: {finding}" for finding in recording.findings if finding.code == "stamp_clock"]


@pytest.mark.parametrize(
    "point_times", [lambda _: SWEEP, lambda stamp: stamp + SWEEP, lambda _: None], ids=["relative", "absolute", "none"]
)
@pytest.mark.parametrize(
    ("stamps", "words"),
    [
        (STARTS + 37, "37 s ahead"),
        (STARTS + 18, "18 s ahead"),
        (STARTS - 7200, "behind the log"),
        (STARTS + 5.3, "ahead of the log"),
        (STARTS - START + 1_483_228_800, "days behind"),
        (STARTS - START + 500, "the sensor's start"),
        (np.where(STARTS < START + 0.45, STARTS - START + 500, STARTS), "5 stamps are on another clock"),
    ],
)
def test_a_lidar_on_another_clock_is_put_right(tmp_path, stamps, words, point_times):
    recording = record(tmp_path, stamps, point_times)
    assert [group.members for group in recording.groups] == [{"lidar": at, "cam": at} for at in range(20)]
    assert np.abs(recording.times["lidar"] - STARTS)[5:].max() < 1e-3
    if point_times(0) is not None:
        assert np.abs(recording.scan("lidar", 7).time - STARTS[7] - SWEEP).max() < 1e-3
    assert words in said(recording)[0]


def test_scans_from_the_first_second_after_boot_and_stamped_at_their_end(tmp_path):
    recording = record(tmp_path, STARTS - START + 0.5, lambda _: SWEEP - 0.1)
    assert np.abs(recording.scan("lidar", 0).time - START - SWEEP).max() < 1e-3


def test_sound_stamps_are_used_without_a_word(tmp_path):
    recording = record(tmp_path, STARTS + 0.003)
    assert np.abs(recording.times["lidar"] - STARTS - 0.003).max() < 1e-6
    assert not said(recording)


@pytest.mark.parametrize("log", [lambda time: time + 4e6, lambda time: START + 4e6 + (time - START) / 100])
def test_a_replayed_or_converted_bag_keeps_its_stamps(tmp_path, log):
    recording = record(tmp_path, STARTS, log=log)
    assert all(np.abs(recording.times[name] - STARTS).max() < 1e-6 for name in ("lidar", "cam"))


def test_tai_is_found_in_a_replayed_bag_too(tmp_path):
    assert np.abs(record(tmp_path, STARTS + 37, log=lambda time: time + 4e6).times["lidar"] - STARTS).max() < 1e-6


@pytest.mark.parametrize(("clock", "late", "warnings"), [("auto", -1.2, 1), ("header", -1.2, 0), ("log", 0, 0)])
def test_a_doubtful_lag_is_reported_and_the_option_decides(tmp_path, clock, late, warnings):
    recording = record(tmp_path, STARTS - 1.2, clock=clock)
    assert np.abs(recording.times["lidar"] - STARTS - late).max() < 1e-3
    assert sum(words.startswith("warning") and "1.3 s behind" in words for words in said(recording)) == warnings


def test_velodyne_packets_by_the_log(tmp_path):
    turns = list(SimulatedVelodyne(epoch=START).turns(START, 0.2, room))
    host, rng = HostClock(-9000), np.random.default_rng(0)
    write_bag(tmp_path / "a", [logged(velodyne_message("/packets", turn, host, rng), turn[-1].utc) for turn in turns])
    assert next(read_scans(tmp_path / "a", options={"clock": "log"})).time.min() == pytest.approx(START, abs=1e-3)
