"""What ``init`` makes of folders as people keep them."""

import re

import cv2
import numpy as np
import pytest
import yaml

from rigcal.config.rig import read_rig
from rigcal.formats.clouds.pcd import encode_pcd
from rigcal.formats.clouds.ply import encode_ply
from rigcal.models.optics.models import make_camera
from rigcal.models.scan import Scan
from rigcal.recording.recording import open_recording
from rigcal.workflows.init import init
from tests.formats.rigs import car, exported
from tests.sources.test_init import CONTENTS, PICTURE, fill

SMALL = make_camera("standard", PICTURE.shape[::-1], 30, 30, 15.5, 11.5)
WALL = np.random.default_rng(0).uniform((10, -3, -2), (10.01, 3, 2), (1000, 3))


def put(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content)


def passed_over(result):
    return "\n".join(f"{what}: {reason}" for what, reason in result.passed_over.items())


def test_removing_just_the_hash_gives_valid_yaml(tmp_path):
    fill(tmp_path, "left/{}.png")
    path = init(tmp_path, tmp_path).rig
    path.write_text(re.sub(r"#(?=target:|  \w+:|intrinsics:)", "", path.read_text()))
    assert yaml.safe_load(path.read_text())["sensors"]["left"]["intrinsics"] == "camera.yaml"
    assert read_rig(path).target[0].square == 0.095


@pytest.mark.parametrize(
    ("patterns", "names"),
    [
        (["day1/left/{}.png", "day2/left/{}.png", "day1/scans/{}.pcd", "day2/scans/{}.pcd"], "lidar left"),
        (["2024-05-01/left/{}.png", "2024-05-02/left/{}.png", "2024-05-01/{}.pcd", "2024-05-02/{}.pcd"], "lidar left"),
        (["front/part_1/{}.png", "front/part_2/{}.png", "lidar/part_1/{}.pcd", "lidar/part_2/{}.pcd"], "lidar front"),
        (["near/{}.png", "far/10{:02d}.png", "scans/{}.pcd", "scans/10{:02d}.pcd"], "lidar camera"),
        (["left/{}.png", "left/more/10{:02d}.png", "scans/{}.pcd", "scans/10{:02d}.pcd"], "lidar left"),
    ],
)
def test_a_sensor_in_two_folders_is_one_and_all_its_files_pair(tmp_path, patterns, names):
    fill(tmp_path / "data", *patterns)
    recording = open_recording(read_rig(init(tmp_path / "data", tmp_path).rig))
    assert list(recording.samples) == names.split()
    assert [len(group.members) for group in recording.groups] == [2] * 6


@pytest.mark.parametrize(
    "patterns",
    [
        ["images1/{}.png", "images2/{}.png"],
        ["0/images/{}.png", "1/images/{}.png"],
        ["left/{}.png", "right/10{:02d}.png"],
        ["a/17001_{}.png", "b/17002_{}.png"],
        ["a/17000000{:02d}.10.png", "b/17000000{:02d}.12.png"],
    ],
)
def test_two_sensors_stay_two(tmp_path, patterns):
    fill(tmp_path, *patterns)
    assert len(init(tmp_path, tmp_path).sensors) == 2


def test_copies_of_scans_are_passed_over_and_a_second_lidar_is_not(tmp_path):
    for number in (1, 2, 3):
        scan = WALL + number
        put(tmp_path / f"pcd/pose{number}_full.pcd", encode_pcd(Scan(scan)))
        put(tmp_path / f"pcd/pose{number}_b.pcd", encode_pcd(Scan(scan[scan[:, 1] > 2])))
        put(tmp_path / f"thinned_voxel/{number}.pcd", encode_pcd(Scan(scan[::3].round(2) + 0.005)))
        put(tmp_path / f"ply/{number}.ply", encode_ply(Scan(scan), np.zeros((len(scan), 3), np.uint8)))
        put(tmp_path / f"side/{number}.pcd", encode_pcd(Scan(scan[:600] + 0.03)))
    result = init(tmp_path, tmp_path)
    sensors = read_rig(result.rig).sensors
    assert {name: spec.data.name for name, spec in sensors.items()} == {"lidar": "pose*_full.pcd", "side": "side"}
    assert passed_over(result).count("copy of") == 3


def test_trajectories_are_no_lidars(tmp_path):
    times = np.arange(800) / 10
    path = np.column_stack([30 * np.cos(times / 9), 30 * np.sin(times / 9), 0 * times])
    poses = np.column_stack([times, path, np.zeros((800, 3)), np.ones(800)])
    np.savetxt(tmp_path / "estimate.txt", poses)
    np.savetxt(tmp_path / "novatel.csv", poses, delimiter=",", header="time,x,y,z,qx,qy,qz,qw", comments="")
    np.savetxt(tmp_path / "where.xyz", path)
    np.savetxt(tmp_path / "top.xyz", WALL)
    put(tmp_path / "trajectory.pcd", encode_pcd(Scan(path)))
    result = init(tmp_path, tmp_path)
    assert {name: spec.data.name for name, spec in read_rig(result.rig).sensors.items()} == {
        "lidar": "top.xyz",
        "navigation": "estimate.txt",
    }
    assert all(name in passed_over(result) for name in ("novatel.csv", "where.xyz", "trajectory.pcd"))


@pytest.mark.parametrize(
    ("sensors", "taken"), [("left right", 2), ("cam_l cam_r", 2), ("a b", 0), ("front_left rear_left right", 1)]
)
def test_opencvs_stereo_intrinsics_are_taken_by_name_or_listed(tmp_path, sensors, taken):
    fill(tmp_path, *(f"{name}/{{}}.png" for name in sensors.split()))
    storage = cv2.FileStorage(str(tmp_path / "intrinsics.yml"), cv2.FILE_STORAGE_WRITE)
    for side in "12":
        storage.write(f"M{side}", SMALL.matrix)
        storage.write(f"D{side}", np.zeros((1, 5)))
    storage.release()
    result = init(tmp_path, tmp_path)
    assert sum(spec.intrinsics is not None for spec in read_rig(result.rig).cameras.values()) == taken
    assert ("intrinsics of left, right" in passed_over(result)) == (not taken)


def test_all_that_is_not_used_is_listed(tmp_path, cli):
    fill(tmp_path, "left/{}.png", "a/b/c/d/e/{}.png", "livox/{}.lvx", "README.md", "logo.png", "out/report.json")
    exported(car(), tmp_path / "calib", "opencv", cameras=["left"])
    put(tmp_path / "cut.bag", b"junk")
    said = cli("init", tmp_path, "-o", tmp_path).output
    for part in ("too deep", "1.lvx", "logo.png", "own output", "cut.bag", "images of 1280x800"):
        assert re.search(f"(?m)^Passed over .*{part}", said), part
    assert "README" not in said


@pytest.mark.parametrize("layout", ["raw drive", "raw day", "object", "odometry"])
def test_init_import_and_colorize_agree_on_a_kitti_folder(tmp_path, cli, layout):
    folder = day = tmp_path / "2011_01_01"
    exported(car(SMALL, SMALL), day, "kitti")
    scan = np.column_stack([WALL, np.zeros(len(WALL))]).astype("f4").tobytes()
    if layout.startswith("raw"):
        drives = [day / f"2011_01_01_drive_000{number}_sync" for number in (1, 2)]
        folder = drives[1] if layout == "raw drive" else day
        records = {"image_02": (".png", CONTENTS[".png"]), "velodyne_points": (".bin", scan)}
        records["oxts"] = ".txt", b"49 8 100" + 27 * b" 0"
        for sensor in (drive / name for drive in drives for name in records):
            put(sensor / "timestamps.txt", b"".join(b"2011-01-01 10:00:00.%d00000000\n" % at for at in range(3)))
            for frame in range(3):
                put(sensor / f"data/{frame:010d}{records[sensor.name][0]}", records[sensor.name][1])
    else:
        folder, text = tmp_path / "00", (day / "calib/000000.txt").read_bytes()
        for frame in range(3):
            put(folder / f"image_2/{frame:06d}.png", CONTENTS[".png"])
            put(folder / f"velodyne/{frame:06d}.bin", scan)
            put(folder / (f"calib/{frame:06d}.txt" if layout == "object" else "calib.txt"), text)
        if layout == "odometry":
            put(folder / "poses.txt", 3 * b"1 0 0 0 0 1 0 0 0 0 1 0\n")
    assert cli("init", folder, "-o", folder).exit_code == 0
    assert cli("import", folder, "-o", tmp_path / "c.yaml").exit_code == 0
    done = cli("colorize", folder / "rig.yaml", tmp_path / "c.yaml", "-o", tmp_path / "out")
    assert "Scans coloured: 3" in done.output
    assert read_rig(folder / "rig.yaml").cameras["cam2"].intrinsics
