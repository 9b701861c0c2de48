from pathlib import Path

import numpy as np
import pytest

from rigcal.errors import InputError, RigcalWarning
from rigcal.sensors.source import Sample
from rigcal.sync.names import time_in
from rigcal.sync.pairing import pair_samples
from tests.sources.helpers import MIDNIGHT


def files(*names):
    return [Sample(name, Path(name)) for name in names]


def timed(times):
    return [Sample(str(index), Path("a.bag"), MIDNIGHT + time) for index, time in enumerate(times)]


def members(pairing):
    return [tuple(group.members.values()) for group in pairing.groups]


@pytest.mark.parametrize(
    ("scan", "image"),
    [
        ("pose{}_full.pcd", "pose{}.png"),
        ("right{:02d}.jpg", "left{:02d}.jpg"),
        ("cam1_{:04d}.png", "cam0_{:04d}.png"),
        ("{}_vlp16.pcd.bin", "Fisheye1_{}.jp2"),
        ("{:04d}/top.pcd", "{}"),
        ("{:06d}.pcd", "view{0}_170406720{0:02d}00.png"),
        ("20240101_100000_{:04d}.pcd", "20240101_100007_{:04d}.png"),
    ],
)
def test_numbers_pair_where_positions_would_not(scan, image):
    pairing = pair_samples({"a": files(*map(scan.format, (1, 3, 7, 10))), "b": files(*map(image.format, (2, 3, 10)))})
    assert (pairing.method, members(pairing)) == ("number", [(1, 1), (3, 2)])
    assert pairing.unpaired == {"a": [0, 2], "b": [0]}


def test_two_numbers_that_both_count():
    names = ["s1_p1", "s1_p2", "s2_p1", "s2_p2"]
    pairing = pair_samples(
        {"a": files(*(f"{name}_full.pcd" for name in names)), "b": files(*(f"{name}.png" for name in names[1:]))}
    )
    assert [group.name for group in pairing.groups] == names[1:]
    assert members(pairing) == [(1, 0), (2, 1), (3, 2)]


def test_names_without_numbers():
    assert members(pair_samples({"a": files("far.pcd", "near.pcd"), "b": files("Near.png", "x.png")})) == [(1, 0)]
    assert members(pair_samples({"a": files("cloud7.ply"), "b": files("image.png")})) == [(0, 0)]
    assert members(pair_samples({"a": files("x.png", "y.png")})) == [(0,), (1,)]
    with pytest.raises(InputError, match="No files pair up"):
        pair_samples({"a": files("a.pcd", "b.pcd"), "b": files("x.png", "y.png")})


def test_a_group_may_lack_a_sensor():
    pairing = pair_samples({"a": files("1.pcd", "2.pcd"), "b": files("2.png", "3.png"), "c": files("1.png", "3.png")})
    assert [set(group.members) for group in pairing.groups] == [{"a", "c"}, {"a", "b"}, {"b", "c"}]


def test_files_that_share_a_number_are_not_guessed_at():
    with pytest.warns(RigcalWarning, match="2_copy.png"):
        assert members(pair_samples({"a": files("s1.pcd", "s2.pcd"), "b": files("1.png", "2.png", "2_copy.png")})) == [
            (0, 0)
        ]


@pytest.mark.parametrize(
    "name",
    [
        "1704067200.25.png",
        "1704067200250.png",
        "cam0_1704067200250000.png",
        "1704067200250000000.pcd",
        "1704067200_250000000.pcd",
        "2024-01-01-00-00-00-250.pcd",
        "img_20240101T000000.250Z.jpg",
        "n015-2018-07-24-11-22-45+0800__CAM_BACK__1704067200250000.jpg",
    ],
)
def test_times_in_names(name):
    assert time_in(name) == MIDNIGHT + 0.25


def test_snapshots_pair_by_the_time_in_their_names():
    scans = files(*(f"{MIDNIGHT + second}.400000.pcd" for second in (0, 10, 24, 30, 40)))
    images = files(*(f"img_20240101_0000{second:02d}.png" for second in (0, 10, 20, 30, 40)))
    pairing = pair_samples({"a": scans, "b": images})
    assert (pairing.method, members(pairing)) == ("time", [(0, 0), (1, 1), (3, 3), (4, 4)])


def test_unlike_rates_and_a_dropped_frame():
    frames = np.delete(np.arange(20) * 0.05 + 0.01, 6)
    pairing = pair_samples({"lidar": timed(np.arange(10) * 0.1), "camera": timed(frames)})
    assert [frames[image] - 0.1 * scan for scan, image in members(pairing)] == pytest.approx([0.01] * 9)
    assert (pairing.unpaired["lidar"], len(pairing.unpaired["camera"])) == ([3], 10)


def test_a_stereo_pair_is_never_split():
    frames = np.arange(40) * 0.05 + 0.025
    noise = np.random.default_rng(0).normal(0, 0.001, (2, 40))
    pairing = pair_samples(
        {"lidar": timed(np.arange(20) * 0.1), "l": timed(frames + noise[0]), "r": timed(frames + noise[1])}
    )
    assert sum("lidar" in group.members for group in pairing.groups) == 20
    assert all(group.members["l"] == group.members["r"] for group in pairing.groups)
    assert len({group.name for group in pairing.groups}) == 40


def test_streams_that_do_not_overlap():
    with pytest.raises(InputError, match=r"a from 2024-01-01 00:00:00.*b from 2024-01-01 01:00:00"):
        pair_samples({"a": timed([0, 1]), "b": timed([3600, 3601])})


def test_a_capture_never_pairs_with_numbered_images_by_position():
    with pytest.raises(InputError, match="timestamps"):
        pair_samples({"lidar": timed([0, 0.1, 0.2]), "camera": files("0.png", "1.png")})


def test_one_capture_a_pose_pairs_by_the_captures_number():
    scans = [Sample(str(index), Path(f"pose{pose}.pcap"), MIDNIGHT + index) for index, pose in enumerate((1, 1, 5, 5))]
    assert members(pair_samples({"lidar": scans, "camera": files("pose5.png", "pose6.png")})) == [(2, 0)]
