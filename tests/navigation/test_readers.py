"""IMUs and antennas, in each form that is read."""

import numpy as np
import pytest
from rosbags.rosbag1 import Writer

import rigcal
from rigcal.config.sensors import GnssSpec, ImuSpec
from rigcal.sensors.bags.message_types import type_store
from rigcal.sensors.navigation.fixes import holds_fixes, open_fixes
from rigcal.sensors.navigation.imu import open_imu

START = 1_704_067_195
STEPS = np.arange(10)
# A thousandth of a minute of latitude, at 48 degrees north.
NORTHWARD = 1.8532


@pytest.mark.parametrize(
    ("heading", "row"),
    [
        (
            "#timestamp [ns],w_RS_S_x [rad s^-1],w_RS_S_y [rad s^-1],w_RS_S_z [rad s^-1],"
            "a_RS_S_x [m s^-2],a_RS_S_y [m s^-2],a_RS_S_z [m s^-2]",
            "{}000000000,0,0,0.5,0,0,9.80665",
        ),
        ("time;ax (g);ay (g);az (g);gyro_x (deg/s);gyro_y (deg/s);gyro_z (deg/s)", "{};0;0;1;0;0;28,64789"),
        ("", "{} 0 0 0.5 0 0 9.80665"),
    ],
)
def test_an_imu_table_is_read_by_its_headings_and_units(heading, row, tmp_path):
    (tmp_path / "imu.csv").write_text("\n".join([heading, *map(row.format, START + STEPS)]))
    samples = open_imu(ImuSpec(data=tmp_path / "imu.csv"))
    assert samples.times - START == pytest.approx(STEPS)
    assert [*samples.rates[3], *samples.forces[3]] == pytest.approx([0, 0, 0.5, 0, 0, 9.80665])


def test_a_table_with_no_rates_is_refused_with_the_names_to_use(tmp_path):
    (tmp_path / "imu.csv").write_text("time,ax,ay,az\n1,0,0,9.8\n2,0,0,9.8\n")
    with pytest.raises(rigcal.InputError, match=r"imu\.csv.*the rates.*wx, wy, wz"):
        open_imu(ImuSpec(data=tmp_path / "imu.csv"))


def test_nmea_is_dated_across_midnight_and_a_lost_fix_is_named(tmp_path):
    lines = []
    for step in STEPS:
        clock = f"23595{5 + step}" if step < 5 else f"00000{step - 5}"
        lines.append(f"$GNGGA,{clock}.00,4800.00{step},N,01100.000,E,{0 if step == 7 else 4},12,0.8,500.0,M,47.0,M,,")
    lines.insert(3, "$GNRMC,235957.00,A,4800.002,N,01100.000,E,3.6,0.0,311223,,,A")
    (tmp_path / "gps.log").write_text("\r\n".join(lines))
    spec = GnssSpec(data=tmp_path / "gps.log")
    with pytest.warns(rigcal.RigcalWarning, match="line 9"):
        fixes = open_fixes(spec, near=0)
    assert holds_fixes(spec)
    assert fixes.times - START == pytest.approx(np.delete(STEPS, 7))
    assert fixes.positions[-1] == pytest.approx([0, 9 * NORTHWARD, 0], abs=0.005)


def test_a_bag_gives_imu_samples_and_fixes(tmp_path):
    store = type_store("ros1")

    def make(kind, *fields):
        return store.types[kind.replace("/", "/msg/")](*fields)

    with Writer(tmp_path / "drive.bag") as bag:
        imu = bag.add_connection("/imu", "sensor_msgs/msg/Imu", typestore=store)
        gps = bag.add_connection("/fix", "sensor_msgs/msg/NavSatFix", typestore=store)
        for step in STEPS.tolist():
            header = make("std_msgs/Header", step, make("builtin_interfaces/Time", START + step, 0), "imu")
            rate, force, unknown = (
                make("geometry_msgs/Vector3", 0, 0, 0.5),
                make("geometry_msgs/Vector3", 1, 0, 9.8),
                np.zeros(9),
            )
            sample = make(
                "sensor_msgs/Imu",
                header,
                make("geometry_msgs/Quaternion", 0, 0, 0, 1),
                unknown,
                rate,
                unknown,
                force,
                unknown,
            )
            fix = make(
                "sensor_msgs/NavSatFix",
                header,
                make("sensor_msgs/NavSatStatus", 2, 1),
                48 + step / 6e4,
                11,
                547,
                unknown,
                0,
            )
            for connection, message in ((imu, sample), (gps, fix)):
                bag.write(connection, (START + step) * 10**9, store.serialize_ros1(message, connection.msgtype))
    samples, spec = open_imu(ImuSpec(data=tmp_path / "drive.bag")), GnssSpec(data=tmp_path / "drive.bag")
    assert [samples.times[2] - START, samples.rates[2, 2], samples.forces[2, 0]] == pytest.approx([2, 0.5, 1])
    assert holds_fixes(spec)
    assert open_fixes(spec, 0).positions[-1] == pytest.approx([0, 9 * NORTHWARD, 0], abs=0.005)
