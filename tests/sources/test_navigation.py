import numpy as np
import pytest

from rigcal.config.sensors import NavigationSpec
from rigcal.errors import InputError
from rigcal.geometry.transform import Transform
from rigcal.sensors.navigation.poses import open_navigation
from rigcal.simulation.recording_bags import stamped, write_bag
from tests.sources.helpers import MIDNIGHT, survive_damage

TIMES = np.arange(10) / 10


def truth(time):
    """The yaw passes 180 degrees."""
    return Transform.from_rpy((0.1, 0, 3 + time), (500_000 + 10 * time, 2, 3))


def write(folder, form):
    poses, path = [truth(time) for time in TIMES], folder / form
    if form in ("Odometry", "PoseStamped"):
        messages = []
        for time, own in zip(TIMES, poses, strict=True):
            pose = {
                "position": dict(zip("xyz", own.translation, strict=True)),
                "orientation": dict(zip("xyzw", own.quaternion_xyzw, strict=True)),
            }
            kind, pose = ("nav_msgs", {"pose": pose}) if form == "Odometry" else ("geometry_msgs", pose)
            messages.append(stamped("/pose", f"{kind}/{form}", MIDNIGHT + time, pose=pose))
        write_bag(path, messages)
    elif form == "kitti.txt":
        np.savetxt(path, [own.matrix[:3].ravel() for own in poses])
        np.savetxt(folder / "times.txt", MIDNIGHT + TIMES)
        return NavigationSpec(data=path, timestamps=folder / "times.txt")
    else:
        header, turn = {
            "tum.txt": ("timestamp tx ty tz qx qy qz qw", lambda own: own.quaternion_xyzw),
            "wxyz.csv": ("time x y z qw qx qy qz", lambda own: np.roll(own.quaternion_xyzw, 1)),
            "angles.csv": ("Time X Y Z roll_deg pitch_deg yaw_deg", lambda own: np.degrees(own.rpy)),
        }[form]
        rows = [[MIDNIGHT + time, *own.translation, *turn(own)] for time, own in zip(TIMES, poses, strict=True)]
        delimiter = "," if form.endswith("csv") else " "
        np.savetxt(path, rows, delimiter=delimiter, header=header.replace(" ", delimiter))
    return NavigationSpec(data=path)


@pytest.mark.parametrize("form", ["tum.txt", "wxyz.csv", "angles.csv", "kitti.txt", "Odometry", "PoseStamped"])
def test_poses_between_the_recorded_ones(tmp_path, form):
    spec = write(tmp_path, form)
    trajectory, wanted = open_navigation(spec), np.array([-0.05, 0.15, 0.333, 0.95])
    assert np.allclose(
        trajectory.matrices(MIDNIGHT + wanted), [truth(time).matrix for time in wanted], atol=1e-5, rtol=0
    )
    assert trajectory.covers(MIDNIGHT + np.array([-1, 0.5, 0.95, 2])).tolist() == [False, True, True, False]
    if spec.data.is_file():
        survive_damage(spec.data, lambda path: open_navigation(NavigationSpec(data=path)).at(MIDNIGHT))


def test_oxts_records_give_east_north_up(tmp_path):
    (tmp_path / "data").mkdir()
    (tmp_path / "timestamps.txt").write_text("".join(f"2024-01-01 00:00:0{second}.000000000\n" for second in range(4)))
    for frame in (1, 2, 3):
        record = [60 + 1e-4 * frame, 25 + 1e-4 * frame, 100 + frame, 0, 0, 1.1, *[0] * 24]
        np.savetxt(tmp_path / f"data/{frame:010d}.txt", [record])
    pose = open_navigation(NavigationSpec(data=tmp_path)).at(MIDNIGHT + 2)
    assert pose.translation == pytest.approx([5.566, 11.132, 1], abs=0.002)
    assert pose.rpy[2] == pytest.approx(1.1)


def test_kitti_poses_without_times_go_by_frame(data):
    trajectory = open_navigation(NavigationSpec(data=data / "kitti-odom-rect/poses.txt"))
    assert not trajectory.timed
    assert trajectory.at(1).translation[2] == pytest.approx(1.000725)


def test_columns_that_are_no_poses(tmp_path):
    np.savetxt(tmp_path / "a.txt", np.arange(24).reshape(3, 8))
    with pytest.raises(InputError, match="0 usable poses"):
        open_navigation(NavigationSpec(data=tmp_path / "a.txt"))
