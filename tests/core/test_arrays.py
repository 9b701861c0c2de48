"""A rig given as a mapping of arrays does what the same rig does as files."""

import ast
import pickle
import re
from dataclasses import replace

import cv2
import numpy as np
import pytest
import yaml

import rigcal
from benchmarks.street_truth import plain_car
from rigcal.config.rig import read_rig
from rigcal.recording.motion_sensors import open_motion
from rigcal.recording.recording import open_recording
from rigcal.simulation.cameras import SimulatedCamera
from rigcal.simulation.drives import write_drive
from rigcal.simulation.lenses import plain_lens
from rigcal.simulation.motion import Drive
from rigcal.simulation.rigs import camera_and_lidar
from rigcal.simulation.scoring import true_calibration
from rigcal.simulation.streets import street
from tests.rig.helpers import assert_accurate, record

pytestmark = pytest.mark.filterwarnings("ignore::rigcal.RigcalWarning")

IMAGE = np.random.default_rng(0).integers(0, 256, (30, 40, 3), np.uint8)
POINTS = np.random.default_rng(0).uniform(1, 9, (50, 3))


def images_in(folder):
    return [cv2.imread(str(file), cv2.IMREAD_UNCHANGED) for file in sorted(folder.iterdir())]


def small_rig(camera=(), lidar=(), **others):
    camera = {"type": "camera", "data": [IMAGE] * 3, **dict(camera)}
    return {"sensors": {"lidar": {"type": "lidar", "data": [POINTS] * 3, **dict(lidar)}, "camera": camera, **others}}


@pytest.fixture(scope="module")
def drive(tmp_path_factory):
    """A drive as its file, as a mapping, and its calibration."""
    folder, car = tmp_path_factory.mktemp("drive"), plain_car(32, (480, 300), steps=900)
    path = write_drive(car, street(np.random.default_rng(0)), Drive(10, 0.1, 1.7e9), folder, 3)
    sensors = yaml.safe_load(path.read_text())["sensors"]
    for keys in sensors.values():
        data = folder / keys["data"]
        if keys["type"] == "navigation":
            rows = np.loadtxt(data, delimiter=",", skiprows=1)
            poses = [rigcal.Transform.from_quaternion_xyzw(row[4:], row[1:4]).matrix for row in rows]
            keys |= {"data": np.array(poses), "timestamps": rows[:, 0]}
        else:
            keys["data"] = images_in(data) if keys["type"] == "camera" else list(rigcal.read_scans(data))
            keys["timestamps"] = np.array([float(file.stem) for file in sorted(data.iterdir())])
    return path, {"sensors": sensors}, true_calibration(car)


def test_a_board_calibration_from_arrays_is_that_from_files_and_parses_no_python(tmp_path, monkeypatch):
    camera = SimulatedCamera(plain_lens(np.random.default_rng(0), (800, 500)))
    truth, path = record(tmp_path, camera_and_lidar(9, camera=camera), views=10, seed=9, images=True)
    from_files = rigcal.calibrate(path)
    rig = yaml.safe_load(path.read_text())
    rig["sensors"]["lidar"]["data"] = list(rigcal.read_scans(tmp_path / "lidar"))
    rig["sensors"]["camera"] |= {"data": images_in(tmp_path / "camera"), "intrinsics": from_files.camera("camera")}
    # The cache is read on several threads, where CPython's parser is not safe.
    with monkeypatch.context() as patch:
        patch.delattr(ast, "literal_eval")
        from_arrays = rigcal.calibrate(rig, tmp_path / "out")
    assert_accurate(from_arrays, from_files, degrees=1e-4, millimetres=0.01)
    assert_accurate(from_arrays, truth, degrees=0.3, millimetres=15)
    assert rigcal.load(tmp_path / "out/calibration.yaml").made_from["sensors"]["lidar"]["data"] == "sensors.lidar.data"
    assert rigcal.check(rig, from_files).trusted


def test_clouds_are_those_from_files_and_only_a_changed_frame_is_made_again(drive, tmp_path):
    path, rig, calibration = drive
    from_files = rigcal.colorize(path, calibration, tmp_path / "files")
    first = rigcal.colorize(rig, calibration, tmp_path / "arrays")
    assert (first.scans, first.resumed) == (3, 0)
    assert first.coloured == pytest.approx(from_files.coloured, rel=1e-3)

    changed = pickle.loads(pickle.dumps(rig))
    assert rigcal.colorize(changed, calibration, tmp_path / "arrays").resumed == 3
    changed["sensors"][next(iter(calibration.cameras))]["data"][1][0, 0] ^= 1
    assert rigcal.colorize(changed, calibration, tmp_path / "arrays").resumed == 2


def test_a_mask_may_be_an_array(drive, tmp_path):
    _, rig, calibration = drive
    left_half = np.tile(np.arange(480) < 240, (300, 1))
    sensors = {
        name: keys | {"mask": left_half} if name in calibration.cameras else keys
        for name, keys in rig["sensors"].items()
    }
    whole, masked = (rigcal.colorize(one, calibration, tmp_path) for one in (rig, {"sensors": sensors}))
    assert 0.2 < masked.coloured / whole.coloured < 0.8


def test_sequences_pair_by_time_if_all_have_times_and_else_by_index():
    by_index = [{"lidar": index, "camera": index} for index in range(3)]
    assert rigcal.synchronise(small_rig()).pairs == by_index
    assert rigcal.synchronise(small_rig({"timestamps": [1, 2, 3]})).pairs == by_index
    scans = (rigcal.Scan(POINTS, time=1.7e9 + start + np.linspace(0, 0.1, 50)) for start in range(3))
    later = rigcal.synchronise(small_rig({"timestamps": 1.7e9 + np.arange(1, 4)}, {"data": scans}))
    assert later.pairs == [{"lidar": 1, "camera": 0}, {"lidar": 2, "camera": 1}]


def test_files_may_have_an_array_of_times(tmp_path):
    for number in (5, 10, 15):
        cv2.imwrite(str(tmp_path / f"{number}.png"), IMAGE)
    rig = small_rig({"data": tmp_path, "timestamps": (2.0, 3.0, 4.0)}, {"timestamps": (1.0, 2.0, 3.0)})
    assert rigcal.synchronise(rig).pairs == [{"lidar": 1, "camera": 0}, {"lidar": 2, "camera": 1}]


def test_arrays_are_read_as_files_would_be_and_stay_the_callers():
    with_holes = np.vstack([np.column_stack([POINTS, np.arange(50)]), [np.nan] * 4, [0] * 4]).astype(np.float32)
    images = [IMAGE[..., ::-1], IMAGE / 255, np.dstack([IMAGE, IMAGE[..., 0]]), None]
    recording = open_recording(read_rig(small_rig({"data": images}, {"data": [with_holes]})))
    np.testing.assert_allclose(recording.scan("lidar", 0).points, POINTS, rtol=1e-6)
    np.testing.assert_equal(recording.scan("lidar", 0).intensity, np.arange(50))
    for index in (1, 2):
        np.testing.assert_equal(recording.image("camera", index), IMAGE)
    assert recording.image("camera", 0).flags.c_contiguous
    assert not np.shares_memory(recording.image("camera", 0), IMAGE)
    with pytest.warns(rigcal.RigcalWarning, match=r"camera.data\[3\]: it is None"):
        assert len(list(recording.cameras["camera"].stream())) == 3


def test_motion_sensors_take_arrays():
    times, rows = np.arange(10) / 10, np.arange(60.0).reshape(10, 6)
    rig = read_rig(
        small_rig(
            imu={"type": "imu", "data": rows, "timestamps": times},
            antenna={"type": "gnss", "data": rows[:, :3], "timestamps": times},
            ins={"type": "navigation", "data": [rigcal.Transform.from_rpy((0, 0, 0), row[:3]) for row in rows]},
        )
    )
    imu, antenna, ins = map(open_motion, rig.motion_sensors.values())
    np.testing.assert_equal([imu.forces, antenna.positions, ins.positions], [rows[:, 3:], rows[:, :3], rows[:, :3]])
    np.testing.assert_equal(imu.times, times)
    assert not ins.timed


def test_python_values_stand_for_yamls(tmp_path):
    pose = rigcal.Transform.from_rpy((-1.5, 0.1, -1.6), (1, 2, 3))
    target = {"type": "chessboard", "inner_corners": np.array([8, 5]), "square": np.float32(0.125), "size": (2, 1)}
    rig = read_rig(small_rig({"guess": pose.matrix, "data": tmp_path}, {"origin": pose}) | {"target": target})
    assert rig.cameras["camera"].data == tmp_path
    for spec in (rig.cameras["camera"].guess, rig.lidars["lidar"].origin):
        np.testing.assert_allclose(spec.transform.matrix, pose.matrix, atol=1e-12)
    assert rigcal.draw_boards({"target": target}, tmp_path)[0].pdf.is_file()


@pytest.mark.parametrize(
    ("rig", "message"),
    [
        (small_rig({"data": []}), "sensors.camera.data: the sequence is empty"),
        (small_rig({"data": IMAGE}), "sensors.camera.data[0]: an array of shape (40, 3) is not an image"),
        (small_rig({"data": [IMAGE, IMAGE.transpose(2, 0, 1)]}), "data[1]: an array of shape (3, 30, 40)"),
        (small_rig({"data": ["0.png"]}), "a list of paths"),
        (small_rig({"data": [IMAGE] * 2}), "lidar has 3, camera has 2"),
        (small_rig({"topic": "/image"}), "With a sequence, remove them"),
        (small_rig({"timestamps": [1, 2]}), "sensors.camera.timestamps: there are 2 times for 3 samples"),
        (small_rig({"timestamps": np.arange(3) + int(1.7e18)}), "Divide nanoseconds"),
        (small_rig({"timestamps": np.float32([1.7e9] * 3)}), "float32"),
        (small_rig({"timestamps": ["a", "b", "c"]}), "not an array of numbers"),
        (small_rig({"guess": np.ones((4, 4))}), "sensors.camera.guess: A transform's last row"),
        (small_rig(lidar={"data": rigcal.Scan(POINTS)}), "a Scan is no sequence"),
        (small_rig(lidar={"data": [POINTS.T]}), "shape (3, 50) is not a scan"),
        (small_rig(lidar={"data": [[[1, 2, 3], [1, 2]]]}), "not an array of numbers"),
        (small_rig(lidar={"data": [replace(rigcal.Scan(POINTS), ring=np.arange(7))]}), "data[0].ring"),
        (small_rig(ins={"type": "navigation", "data": [np.eye(3)] * 3}), "shape (3, 3) is not a pose"),
        (small_rig(ins={"type": "navigation", "data": [2 * np.eye(4)] * 3}), "sensors.ins.data[0]: A transform's"),
        (small_rig(ins={"type": "navigation", "data": [np.eye(4)] * 3, "timestamps": range(4)}), "4 times for 3"),
        (small_rig(imu={"type": "imu", "data": np.ones((9, 6))}), "Give `timestamps`"),
        ([IMAGE], "not a list"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_arrays_are_named(rig, message):
    def use():
        rigcal.synchronise(rig)
        return [open_motion(spec) for spec in read_rig(rig).motion_sensors.values()]

    with pytest.raises(rigcal.InputError, match=re.escape(message)):
        use()
