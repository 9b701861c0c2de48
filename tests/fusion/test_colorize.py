import base64
import json
from dataclasses import replace

import cv2
import jsonschema
import laspy
import numpy as np
import pytest
import yaml
from mcap.reader import make_reader
from pypcd4 import PointCloud

from benchmarks.street_truth import motion_errors, plain_car, read_cloud
from rigcal.errors import InputError, RigcalWarning
from rigcal.formats.calibration import load
from rigcal.simulation.drives import write_drive
from rigcal.simulation.lidars import spinning_lidar
from rigcal.simulation.motion import Drive
from rigcal.simulation.scene import Scene
from rigcal.simulation.scoring import true_calibration
from rigcal.simulation.shapes import Box, placed
from rigcal.workflows.colorize import colorize

FIRST = "1700000000.000"


def edit_sensors(rig, change):
    document = yaml.safe_load(rig.read_text())
    change(document["sensors"])
    rig.write_text(yaml.safe_dump(document, sort_keys=False))


def test_each_scan_gives_a_ply_with_the_colours_of_its_pixels(drive, cli):
    rig, calibration, out = drive
    edit_sensors(rig, lambda sensors: sensors.pop("right"))
    assert cli("colorize", rig, calibration, "-o", out, "--depth-images", "--video").exit_code == 0
    assert sorted(path.stem for path in out.glob("*.ply")) == [FIRST, "1700000000.100", "1700000000.200"]
    points, rgb, fields = read_cloud(out / f"{FIRST}.ply")
    assert fields.dtype.names == ("x", "y", "z", "red", "green", "blue", "intensity", "ring", "time")
    in_camera = load(calibration).transform("left", "lidar").apply(points)
    column, row = np.rint(load(calibration).camera("left").project(in_camera)).astype(int).T
    image = cv2.imread(rig.parent / "drive" / "left" / "1700000000.050.jpg")
    assert (image[row, column, ::-1] == rgb).all(axis=1).mean() > 0.999
    depth = cv2.imread(out / "depth" / "left" / f"{FIRST}.png", cv2.IMREAD_UNCHANGED)
    assert depth.dtype == np.uint16
    assert np.median(np.abs(depth[row, column] / 256 - in_camera[:, 2])) < 0.002
    assert cv2.VideoCapture(out / "left.mp4").get(cv2.CAP_PROP_FRAME_COUNT) == 3


def test_every_format_holds_the_same_cloud_for_other_readers(coloured):
    assert [path.name for path in coloured.values()] == [f"{FIRST}.{kind}" for kind in coloured]
    points, rgb, fields = read_cloud(coloured["ply"])
    pcd = PointCloud.from_path(coloured["pcd"]).pc_data
    np.testing.assert_array_equal(PointCloud.decode_rgb(np.array(pcd["rgb"])), rgb)
    for name in ("x", "intensity", "ring", "time"):
        np.testing.assert_array_equal(pcd[name], fields[name])
    for las in (laspy.read(coloured[kind]) for kind in ("las", "laz")):
        np.testing.assert_allclose(las.xyz, points, atol=1e-4)
        np.testing.assert_array_equal(las.green // 256, rgb[:, 1])
        for theirs, ours in (("intensity", "intensity"), ("ring", "ring")):
            np.testing.assert_array_equal(las[theirs], fields[ours])
        np.testing.assert_array_equal(las.gps_time + (1e9 + 315_964_800 - 18), fields["time"])


def test_mcap_holds_clouds_images_and_the_frame_tree(drive, coloured):
    points, rgb, _ = read_cloud(coloured["ply"])
    (path,) = colorize(*drive, format="mcap").files
    topics = {}
    with path.open("rb") as stream:
        for schema, channel, message in make_reader(stream).iter_messages():
            topics.setdefault(channel.topic, []).append(content := json.loads(message.data))
            jsonschema.validate(content, json.loads(schema.data))
    assert [len(topics[name]) for name in ("/lidar/points", "/left/image", "/right/calibration")] == [3, 3, 3]
    joints = {(one["parent_frame_id"], one["child_frame_id"]) for tf in topics["/tf"] for one in tf["transforms"]}
    assert joints == {("world", "lidar"), ("lidar", "left"), ("lidar", "right")}
    cloud = topics["/lidar/points"][0]
    rows = np.frombuffer(base64.b64decode(cloud["data"]), np.uint8).reshape(-1, cloud["point_stride"])
    offsets = {field["name"]: field["offset"] for field in cloud["fields"]}
    np.testing.assert_array_equal(rows[:, offsets["blue"]], rgb[:, 2])
    np.testing.assert_array_equal(rows[:, offsets["y"] :][:, :4].copy().view("<f4")[:, 0], points[:, 1])


def test_motion_is_corrected_at_15_metres_a_second(tmp_path):
    uncorrected, corrected = motion_errors(tmp_path)
    assert uncorrected > 0.5
    assert corrected < 0.02


def test_the_map_has_a_flat_road_and_one_point_a_voxel(drive):
    colorize(*drive, map_voxel=0.25)
    points, _, _ = read_cloud(drive[2] / "map.ply")
    assert len(np.unique(np.floor(points / 0.25), axis=0)) > 0.999 * len(points)
    assert len(points) > 2000
    assert np.abs(points[(np.abs(points[:, 1]) < 1) & (points[:, 0] < 40), 2]).max() < 0.02


def test_two_lidars_stay_apart_or_merge_through_the_tree(tmp_path):
    car = plain_car(16, (160, 100))
    lidars = {**car.lidars, "corner": spinning_lidar(16, range_offset=-0.05)}
    car = replace(car, lidars=lidars, mounts={**car.mounts, "corner": placed(1.5, 0.8, 1, 0.7)})
    rig = write_drive(car, Scene([Box(placed(12.5, 0, 0), (1, 0, 0), (1, 40, 40))]), Drive(0, 0, 1.7e9), tmp_path, 2)
    apart = colorize(rig, true_calibration(car), tmp_path / "apart")
    assert [path.parent.name for path in apart.files] == ["lidar", "corner"] * 2
    merged = colorize(rig, true_calibration(car), tmp_path / "merged", frame="left")
    points = car.mounts["left"].apply(read_cloud(merged.files[0])[0])
    assert len(points) == sum(len(read_cloud(path)[0]) for path in apart.files[:2])
    assert np.abs(points[:, 0] - 12).max() < 0.06


def test_a_mask_and_a_thermal_camera(drive):
    rig, calibration, _ = drive
    cv2.imwrite(rig.with_name("mask.png"), np.repeat([255, 0], 150).astype(np.uint8)[:, None].repeat(480, axis=1))
    for path in list((rig.parent / "drive" / "left").iterdir()):
        cv2.imwrite(path.with_suffix(".png"), cv2.imread(path, cv2.IMREAD_GRAYSCALE).astype(np.uint16) + 8000)
        path.unlink()
    edit_sensors(rig, lambda sensors: (sensors.pop("right"), sensors["left"].update(mask="mask.png")))
    points, rgb, _ = read_cloud(colorize(*drive).files[0])
    rows = load(calibration).camera("left").project(load(calibration).transform("left", "lidar").apply(points))[:, 1]
    assert 148 < rows.max() < 149.51
    assert (rgb == rgb[:, :1]).all()
    assert np.ptp(rgb) > 150


def test_an_unreadable_scan_is_named_and_skipped(drive):
    (drive[0].parent / "drive" / "lidar" / "1700000000.100.pcd").write_bytes(b"VERSION")
    with pytest.warns(RigcalWarning, match=r"1700000000\.100\.pcd"):
        assert colorize(*drive).scans == 2


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda sensors: sensors.update(lidr=sensors.pop("lidar")), {}, "Did you mean 'lidar'"),
        (lambda sensors: [sensors.pop("left"), sensors.pop("right")], {}, "type camera"),
        (lambda sensors: None, {"format": "plyy"}, "Did you mean 'ply'"),
        (lambda sensors: None, {"frame": "lft"}, "Did you mean 'left'"),
        (lambda sensors: None, {"map_voxel": float("nan")}, "voxel"),
    ],
)
def test_bad_input_is_named(drive, change, options, message):
    edit_sensors(drive[0], lambda sensors: (sensors["navigation"].pop("frame"), change(sensors)))
    with pytest.raises(InputError, match=message):
        colorize(*drive, **options)


def test_images_of_another_size_are_refused(drive):
    with pytest.raises(InputError, match=r"480x300.*640x400"):
        colorize(drive[0], true_calibration(plain_car(16, (640, 400))), drive[2])


def test_the_recording_is_never_overwritten(drive):
    with pytest.raises(InputError, match="holds the recording"):
        colorize(*drive[:2], drive[0].parent / "drive" / "lidar", format="pcd")


def test_a_map_needs_navigation_or_enough_scans_for_odometry(drive):
    edit_sensors(drive[0], lambda sensors: sensors.pop("navigation"))
    for scan in sorted((drive[0].parent / "drive" / "lidar").iterdir())[1:]:
        scan.unlink()
    with pytest.raises(InputError, match="navigation"):
        colorize(*drive, map_voxel=0.1)
