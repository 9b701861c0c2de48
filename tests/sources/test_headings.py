"""Tables are read by their headings and units, and what is ambiguous is refused."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from rigcal.config.sensors import NavigationSpec
from rigcal.errors import InputError, RigcalWarning
from rigcal.files.timestamps import read_timestamps
from rigcal.geometry.geodesy import enu_from_geodetic
from rigcal.sensors.navigation.poses import open_navigation
from rigcal.workflows.read_scans import read_scans
from tests.sources.helpers import MIDNIGHT, survive_damage

pytestmark = pytest.mark.filterwarnings("error")
# A yaw of 73.74 degrees.
QUATERNION = (0, 0, 0.6, 0.8)
TUM = "time,x,y,z,qx,qy,qz,qw"


def table(folder, heading, row, count=5):
    """In ``row``, @ stands for the row's number."""
    path = folder / "table.csv"
    path.write_text("\n".join([heading, *(row.replace("@", str(number)) for number in range(count))]))
    return path


def poses(path):
    return open_navigation(NavigationSpec(data=path))


@pytest.mark.parametrize(
    ("heading", "row"),
    [
        ("timestamp_ns,tx_m,ty_m,tz_m,qw,qx,qy,qz", "170406720@000000000,@,2,3,0.8,0,0,0.6"),
        ("time,x,y,z,qw,qx,qy,qz,comment", "170406720@,@,2,3,0.8,0,0,0.6,"),
        (",note,time,x,y,z,qx,qy,qz,qw,status", '@,,170406720@,@,2,3,0,0,0.6,0.8,"RTK; fixed, 9"'),
        ("Time (s) X (cm) Y (cm) Z (cm) Roll (°) Pitch (°) Yaw (°)", "170406720@ @00 200 300 0 0 73.7398"),
        ("Time;X;Y;Z;Roll;Pitch;Yaw\nms;mm;mm;mm;deg;deg;deg", "170406720@000;@000;2000;3000;0;0;73,7398"),
        (
            "#timestamp, p_RS_R_x [m], p_RS_R_y [m], p_RS_R_z [m], q_RS_w [], q_RS_x [], q_RS_y [], q_RS_z [], "
            "v_RS_R_x [m s^-1]",
            "170406720@000000000,@,2,3,0.8,0,0,0.6,9",
        ),
        (
            "%time,field.header.stamp,field.header.frame_id,"
            + ",".join(f"field.pose.pose.position.{axis}" for axis in "xyz")
            + "".join(f",field.pose.pose.orientation.{axis}" for axis in "xyzw")
            + ",field.twist.twist.linear.x",
            "170406729@000000000,170406720@000000000,odom,@,2,3,0,0,0.6,0.8,9",
        ),
        ("t,std_pos_x,pos_x,pos_y,pos_z,qx,qy,qz,qw", "170406720@,9,@,2,3,0,0,0.6,0.8"),
        ("sec,nanosec,posX,posY,posZ,quatW,quatX,quatY,quatZ", "170406720@,0,@,2,3,0.8,0,0,0.6"),
        (TUM, "2024-01-01T02:00:0@+02:00,@,2,3,0,0,0.6,0.8"),
        ("", "2024-01-01 00:00:0@.000 @ 2 3 0 0 0.6 0.8 fixed"),
        (f"date,{TUM}", "2024/01/01,00:00:0@.0,@,2,3,0,0,0.6,0.8"),
        ("# The columns are time x y z qw qx qy qz", "170406720@ @ 2 3 0.8 0 0 0.6"),
        ("# The poses of one drive through the town", "170406720@ @ 2 3 0 0 0.6 0.8"),
        ("time,northing,easting,height,roll,pitch,heading", "170406720@,2,@,3,0,0,16.2602"),
        ("t,x,y,z,r11,r12,r13,r21,r22,r23,r31,r32,r33", "170406720@,@,2,3,0.28,-0.96,0,0.96,0.28,0,0,0,1"),
    ],
)
def test_poses_under_any_usual_headings(tmp_path, heading, row):
    trajectory = poses(table(tmp_path, heading, row))
    assert (trajectory.times - MIDNIGHT).tolist() == [0, 1, 2, 3, 4]
    assert trajectory.at(MIDNIGHT + 4).translation == pytest.approx([4, 2, 3])
    assert trajectory.at(MIDNIGHT + 4).quaternion_xyzw == pytest.approx(QUATERNION, abs=1e-6)


def test_gps_week_and_seconds_become_utc(tmp_path):
    # Week 2295 began on Sunday, 31 December 2023, and GPS time ran 18 s ahead.
    path = table(tmp_path, "Week,GPSTime,x,y,z,qx,qy,qz,qw", "2295,86418.@,@,2,3,0,0,0.6,0.8")
    assert poses(path).times[0] == MIDNIGHT


@pytest.mark.parametrize(
    ("heading", "row", "message"),
    [
        ("a,b,c,d,e,f,g,h", "@,@,2,3,0,0,0.6,0.8", "no heading names a position; they are a, b"),
        ("epoch_no,x,y,z,qw,qx,qy,qz", "@,@,2,3,0.8,0,0,0.6", "no heading names a time"),
        ("time,x,y,z,q0,q1,q2,q3", "@,@,2,3,0,0,0.6,0.8", "w is first or last"),
        ("time,x,y,z,qw,qx,qy,qz", "@,9,@,2,3,0.8,0,0,0.6", "8 headings stand over 9 columns"),
        ("time,x,y,z,roll,pitch,heading", "@,@,2,3,0,0,90", "where north is"),
        ("time,x,y,z,roll,pitch,yaw_deg", "@,@,2,3,0,0,1", "only some of"),
        ("time,x (yd),y (yd),z (yd),qx,qy,qz,qw", "@,@,2,3,0,0,0.6,0.8", r"unit of 'x \(yd\)'"),
        (f"{TUM},x", "@,@,2,3,0,0,0.6,0.8,7", "could each be meant"),
        (TUM, "01/02/2024 00:00:0@,@,2,3,0,0,0.6,0.8", "line 2: 'time' must be Unix time or a date"),
        (TUM, "#VALUE!,@,2,3,0,0,0.6,0.8", "'time' must be a plain number, not '#VALUE!'"),
        (TUM, '@,"1,200",2,3,0,0,0.6,0.8\n@.5,999.5,2,3,0,0,0.6,0.8', "'x' must be a plain number, not '1,200'"),
        (TUM, "1.70407E+09,@,2,3,0,0,0.6,0.8", "many rows share a time"),
        ("time,lat,lon,alt,qx,qy,qz,qw", "@,4807.038,1131.00@,3,0,0,0.6,0.8", "not on the globe"),
    ],
)
def test_ambiguous_poses_are_refused(tmp_path, heading, row, message):
    with pytest.raises(InputError, match=message):
        poses(table(tmp_path, heading, row))


@pytest.mark.parametrize(
    ("row", "reason"),
    [
        ("inf,9,2,3,0,0,0.6,0.8", "the time is missing"),
        ("1704067209000000000,9,2,3,0,0,0.6,0.8", "the time is missing, or far"),
        ("1704067209,9,2,3,0,0,0,0", "the position or the rotation"),
        ("1704067209,9,2", "the position or the rotation"),
        ("1704067204,9,2,3,0,0,0.6,0.8", "the time repeats"),
    ],
)
def test_a_row_that_is_left_out_is_named(tmp_path, row, reason):
    path = table(tmp_path, TUM, "170406720@,@,2,3,0,0,0.6,0.8")
    path.write_text(f"{path.read_text()}\n{row}")
    with pytest.warns(RigcalWarning, match=f"line 7: {reason}"):
        assert (poses(path).times - MIDNIGHT).tolist() == [0, 1, 2, 3, 4]


def test_latitude_and_longitude_become_east_north_up(tmp_path):
    path = table(tmp_path, "time,Latitude,Longitude,Altitude,roll,pitch,heading", "@,60.000@,25.000@,@,10,5,90")
    pose = poses(path).at(1)
    # At 60 degrees north, a degree is 55,800 m along the parallel and 111,412 m along the meridian.
    assert pose.translation == pytest.approx([5.5800, 11.1412, 1], abs=2e-4)
    assert np.degrees(pose.rpy) == pytest.approx([10, -5, 0], abs=1e-3)
    survive_damage(path, poses)


def test_the_level_tilts_with_the_globe(tmp_path):
    pose = poses(table(tmp_path, "time,lat,lon,alt,qx,qy,qz,qw", "@,0,1@,0,0,0,0,1")).at(1)
    assert Rotation.from_matrix(pose.rotation).as_rotvec(degrees=True) == pytest.approx([0, 1, 0])


def test_east_is_east_across_the_date_line():
    places = np.radians([[0, 179.9999, 0], [0, -179.9999, 0]])
    assert enu_from_geodetic(places, places[0])[1] == pytest.approx([22.264, 0, 0], abs=1e-3)


def test_a_compass_heading_that_is_called_yaw(tmp_path):
    course = np.linspace(0, 1.5, 30)
    rows = np.column_stack([course, 40 * np.sin(course), -40 * np.cos(course), *np.zeros((3, 30)), course])
    np.savetxt(tmp_path / "a.txt", rows, header="time east north up roll pitch yaw")
    assert poses(tmp_path / "a.txt").at(1.5).rpy[2] == pytest.approx(1.5)
    rows[:, 6] = np.pi / 2 - course
    np.savetxt(tmp_path / "a.txt", rows, header="time east north up roll pitch yaw")
    with pytest.raises(InputError, match="turns against the track"):
        poses(tmp_path / "a.txt")


@pytest.mark.parametrize(
    ("heading", "row", "first"),
    [
        ("file,host_time (ms)", "@.png,@000", 0),
        ("#timestamp [ns],filename", "170406720@000000000,@.png", MIDNIGHT),
        ("Image;Time", "@.png;2024-01-01 01:00:0@,0+01:00", MIDNIGHT),
        ("note,host_time,file,", "a b,170406720@,@.png,", MIDNIGHT),
    ],
)
def test_timestamps_under_any_usual_headings(tmp_path, heading, row, first):
    rows = read_timestamps(table(tmp_path, heading, row, 3))
    assert rows.files == ["0.png", "1.png", "2.png"]
    assert (rows.host - first).tolist() == [0, 1, 2]


@pytest.mark.parametrize("heading", ["time (ms)", "# time_ms"])
def test_a_list_of_times_with_a_unit(tmp_path, heading):
    assert read_timestamps(table(tmp_path, heading, "@50", 2)).host.tolist() == [0.05, 0.15]


def test_rounded_timestamps_are_refused_but_not_cameras_that_fire_together(tmp_path):
    with pytest.raises(InputError, match="many rows share a time"):
        read_timestamps(table(tmp_path, "file,host_time", "@.png,1.70407E+18"))
    assert len(read_timestamps(table(tmp_path, "file,host_time", "cam0/@.png,@\ncam1/@.png,@")).host) == 10


@pytest.mark.parametrize(
    ("heading", "row"),
    [
        ("intensity,x,y,z,label", "9,1.5,2.5,3.5,"),
        ("label,Z [mm],Y [mm],X [mm],Intensity", "ground,3500,2500,1500,9"),
        ("//X (cm) Y (cm) Z (cm) Scalar_Intensity", "150 250 350 9"),
        ("", "1.5,2.5,3.5,9,ground"),
    ],
)
def test_clouds_under_any_usual_headings(tmp_path, heading, row):
    (scan,) = read_scans(table(tmp_path, heading, row))
    assert np.allclose(scan.points, [[1.5, 2.5, 3.5]] * 5)
    assert scan.intensity.tolist() == [9] * 5


def test_a_cloud_with_other_headings_needs_the_columns_named(tmp_path):
    path = table(tmp_path, "range,azimuth,elevation", "1,2,3")
    with pytest.raises(InputError, match="columns"):
        next(read_scans(path))
    assert next(read_scans(path, options={"columns": ["z", "y", "x"]})).points[0].tolist() == [3, 2, 1]
