"""Logs as loggers write them: their times, their invalid samples, and the options that say what they mean."""

import re
import tracemalloc
from functools import reduce
from operator import xor

import numpy as np
import pyproj
import pytest
import yaml
from scipy.spatial.transform import Rotation

from rigcal.config.sensors import GnssSpec, ImuSpec, NavigationSpec
from rigcal.errors import InputError, RigcalWarning
from rigcal.recording.motion_sensors import open_motion
from rigcal.sensors.navigation.reading import Reading
from rigcal.simulation.recording_bags import stamped, write_bag

pytestmark = pytest.mark.filterwarnings("error::rigcal.errors.RigcalWarning")
# 2024-01-01 12:00:59 UTC, in GPS week 2295. Twelve samples cross the minute.
START = 1_704_110_459
OF_WEEK = 129_659
STEPS = np.arange(12)
SECONDS = STEPS / 4
ATTITUDE = Rotation.from_euler("xyz", [5, -10, 60], degrees=True)


def written(folder, heading, rows):
    (folder / "log.csv").write_text("\n".join([heading, *(",".join(map(str, row)) for row in rows)]) + "\n")
    return folder / "log.csv"


def read(kind, path, near=0, reading=None, **options):
    return open_motion(kind(data=path, options=options), near, reading)


def advised(error):
    return yaml.safe_load(re.search("`(options: .*?)`", str(error))[1])["options"]


def clock(second):
    return 12, int((59 + second) // 60), (59 + second) % 60


def hhmmss(second):
    return "{:02d}{:02d}{:05.2f}".format(*clock(second))


@pytest.mark.parametrize(
    ("heading", "cells", "options"),
    [
        ("UTC", lambda s: [hhmmss(s)], {}),
        ("time (hhmmss.ss)", lambda s: [hhmmss(s)], {}),
        ("date,time", lambda s: ["2024-01-01", hhmmss(s)], {}),
        ("time", lambda s: ["{:02d}:{:02d}:{:05.2f}".format(*clock(s))], {}),
        ("Year,Month,Day,Hour,Min,Sec", lambda s: [2024, 1, 1, *clock(s)], {}),
        ("UTC_Hour,UTC_Minute,UTC_Second,UTC_Nano", lambda s: [*clock(s // 1), int(s % 1 * 1e9)], {}),
        ("time,millis", lambda s: [int(START + s), int(s % 1 * 1e3)], {}),
        ("week,tow", lambda s: [2295, int(1e3 * (OF_WEEK + 18 + s))], {}),
        ("iTOW", lambda s: [int(1e3 * (OF_WEEK + 18 + s))], {}),
        ("UTCTime,Week", lambda s: [OF_WEEK + s, 2295], {}),
        ("time,Week,GPSTime", lambda s: [s, 2295, OF_WEEK + 18 + s], {}),
        ("GPST", lambda s: [f"2024/01/01 12:01:{17 + s:06.3f}"], {}),
        ("time", lambda s: [OF_WEEK + 18 + s], {"time_scale": "GPS"}),
        ("time", lambda s: [2295 * 604_800 + OF_WEEK + 18 + s], {"time_scale": "gps"}),
        ("time", lambda s: [START + 37 + s], {"time_scale": "tai"}),
        ("time,ticks", lambda s: [7 * s, 1e4 * (START + s)], {"columns": {"time": "ticks"}, "units": "0.1ms"}),
    ],
)
def test_times_in_every_form_become_utc(tmp_path, heading, cells, options):
    path = written(tmp_path, f"{heading},x,y,z", [[*cells(second), second, 2, 3] for second in SECONDS])
    assert read(GnssSpec, path, START + 900, **options).times - START == pytest.approx(SECONDS, abs=1e-5)


def test_one_heading_over_a_week_and_its_seconds(tmp_path):
    rows = [f"2295 {OF_WEEK + 18 + second} 48.{step:07d} 11 500 1" for step, second in enumerate(SECONDS)]
    (tmp_path / "a.pos").write_text("\n".join(["% a title", "%  GPST latitude(deg) longitude(deg) height(m) Q", *rows]))
    assert read(GnssSpec, tmp_path / "a.pos").times - START == pytest.approx(SECONDS)


def test_the_line_that_a_refusal_gives_reads_the_file(tmp_path):
    row = [2, 3, *np.roll(ATTITUDE.as_quat(), 1)]
    path = written(tmp_path, "time,x,y,z,Quat_q0,Quat_q1,Quat_q2,Quat_q3", [[step, step, *row] for step in STEPS])
    with pytest.raises(InputError, match="w is first or last") as refusal:
        read(NavigationSpec, path)
    reading = Reading()
    poses = read(NavigationSpec, path, reading=reading, **advised(refusal.value))
    assert poses.quaternions_xyzw[0] == pytest.approx(ATTITUDE.as_quat())
    assert (reading.columns["Quat_q0"], reading.columns["x"]) == ("qw", "x, in m")


def test_what_looks_like_an_attitude_makes_no_antenna(tmp_path):
    path = written(tmp_path, "time,x,y,z,EulerA,EulerB,EulerC", [[step, step, 2, 3, 0, 0, 1] for step in STEPS])
    with pytest.raises(InputError, match=r"an orientation.*columns: \{qx"):
        read(NavigationSpec, path)


NED, FRD = Rotation.from_euler("xz", [180, 90], degrees=True), Rotation.from_euler("x", 180, degrees=True)


@pytest.mark.parametrize(
    ("heading", "cells", "options"),
    [
        (
            "x,y,z," + ",".join(f"Mat[{row}][{column}]" for column in "123" for row in "123"),
            [1, 2, 3, *ATTITUDE.as_matrix().T.ravel()],
            {},
        ),
        (
            "a,b,c,d,e,f",
            [100, 200, 300, 5, -10, 60],
            {"columns": ["time", "x", "y", "z", "roll", "pitch", "yaw"], "units": ["cm", "deg"]},
        ),
        ("x,y,z,roll,pitch,yaw", [1, -2, 3, 5, -10, 60], {"columns": {"y": "-y"}, "units": "deg"}),
        ("x,y,z,roll,pitch,heading", [1, 2, 3, 5, 10, 30], {"axes": "enu"}),
        (
            "east,north,up,qx,qy,qz,qw",
            [1, 2, 3, *(NED * ATTITUDE * FRD).as_quat()],
            {"axes": {"attitude": "ned", "body": "frd"}},
        ),
        (
            "x,y,z,qx,qy,qz,qw",
            [1, -2, 3, *(ATTITUDE.as_quat() * [-1, 1, -1, 1])],
            {"axes": {"position": "esu", "body": "fru"}},
        ),
    ],
)
def test_options_say_what_the_columns_mean(tmp_path, heading, cells, options):
    pose = read(NavigationSpec, written(tmp_path, f"time,{heading}", [[step, *cells] for step in STEPS]), **options).at(
        1
    )
    assert pose.translation == pytest.approx([1, 2, 3])
    assert pose.rotation == pytest.approx(ATTITUDE.as_matrix())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"units": "furlong"}, "no known unit"),
        ({"units": ["mm", "cm"]}, "one quantity"),
        ({"axes": "nne"}, "where x, y and z point"),
        ({"axes": "fru"}, "left-handed"),
        ({"columns": {"qq": "qx"}}, "no use for 'qq'"),
        ({"columns": {"x": "xx"}}, "no one column is 'xx'"),
        ({"columns": ["time", "x"]}, "has 8 columns"),
        ({"crs": "EPSG:4326"}, "no known map grid"),
        ({"time_scale": "local"}, "time_scale"),
    ],
)
def test_a_wrong_option_is_named(tmp_path, options, message):
    path = written(tmp_path, "time,x,y,z,qx,qy,qz,qw", [[step, step, 2, 3, 0, 0, 0, 1] for step in STEPS])
    with pytest.raises(InputError, match=message):
        read(NavigationSpec, path, **options)


@pytest.mark.parametrize(
    ("code", "place", "title", "zone", "options"),
    [
        (32632, (48.1, 11.6), "", "", {"crs": 32632}),
        (32632, (48.1, 11.6), "", "32U", {}),
        (32756, (-33.9, 151.2), "# Projection: UTM zone 56 South\n", "", {}),
        (2227, (37.4, -122.1), "# EPSG:2227, in survey feet\n", "", {}),
    ],
)
def test_a_named_grid_gives_the_poses_of_latitude_and_longitude(tmp_path, code, place, title, zone, options):
    latitudes, longitudes = place[0] + 2e-4 * STEPS, place[1] + 1e-4 * STEPS
    rows = [[step, latitudes[step], longitudes[step], 0, 1, 2, 30] for step in STEPS]
    wanted = read(NavigationSpec, written(tmp_path, "time,lat,lon,alt,roll,pitch,heading", rows))
    rows = [[row[0], *pyproj.Proj(code)(row[2], row[1]), *row[3:], zone] for row in rows]
    heading = f"{title}time,easting,northing,height,roll,pitch,heading,{'zone' if zone else 'note'}"
    poses = read(NavigationSpec, written(tmp_path, heading, rows), **options)
    assert poses.matrices(STEPS) == pytest.approx(wanted.matrices(STEPS), abs=1e-4)


def sentence(body):
    return f"${body}*{reduce(xor, body.encode()):02X}"


def gga(step, quality=4, latitude=None):
    place = f"{latitude or f'4800.{step:03d}'},N,01100.000,E"
    return sentence(f"GNGGA,{hhmmss(step / 4)},{place},{quality},12,0.8,500.0,M,47.0,M,,")


def rmc(time, status="A", date="010124"):
    return sentence(f"GNRMC,{time},{status},4800.000,N,01100.000,E,3.6,0.0,{date},,,A")


@pytest.mark.parametrize(
    "last", [rmc("000012.00", "V", "060180"), rmc("020000.00", date="020124"), sentence("GPZDA,120101.75,06,01,1980,,")]
)
@pytest.mark.parametrize("dress", ["{}", "NMEA,{},1704110459000", "\xb5b\x01\0\0\xff{}"])
def test_a_void_or_late_date_does_not_move_the_log(tmp_path, last, dress):
    lines = [gga(0), rmc(hhmmss(0)), *map(gga, STEPS[1:]), last]
    (tmp_path / "a.log").write_bytes("\r\n".join(map(dress.format, lines)).encode("latin-1"))
    assert read(GnssSpec, tmp_path / "a.log").times - START == pytest.approx(SECONDS)


@pytest.mark.parametrize(
    ("spoilt", "reason"),
    [
        (gga(5, 0), "no fix"),
        (gga(5, 7), "manual"),
        (gga(5) + rmc(hhmmss(5 / 4), "V"), "void"),
        (gga(5)[:-16], "cut off"),
        (gga(5).replace("4800", "4801"), "damaged"),
        (gga(5, latitude="4900.000"), "wild"),
    ],
)
def test_invalid_sentences_are_counted_and_named(tmp_path, spoilt, reason):
    (tmp_path / "a.log").write_text("\n".join(spoilt if step == 5 else gga(step) for step in STEPS))
    reading = Reading()
    with pytest.warns(RigcalWarning, match=f"line 6: .*{reason}"):
        fixes = read(GnssSpec, tmp_path / "a.log", START, reading)
    assert fixes.times - START == pytest.approx(np.delete(SECONDS, 5))
    assert list(reading.skipped.values()) == [(1, "line 6")]


@pytest.mark.parametrize("is_bag", [True, False])
@pytest.mark.parametrize(
    ("spoilt", "reason"),
    [
        ((48, 11, 500, -1, 0), "no fix"),
        ((0, 0, 0, 0, 0), "all zero"),
        ((48, 11, 500, 0, -1), "covariance is -1"),
        ((48, 11, 1e300, 0, 0), "wild"),
        ((480, 11, 500, 0, 0), "wild"),
    ],
)
def test_tables_and_bags_go_by_one_rule(tmp_path, is_bag, spoilt, reason):
    rows = [(START + step, *(spoilt if step == 0 else (48 + 1e-5 * step, 11, 500, 0, 0))) for step in STEPS.tolist()]
    path = written(tmp_path, "time,latitude,longitude,altitude,status.status,position_covariance0", rows)
    if is_bag:
        path, names = tmp_path / "a.bag", ("latitude", "longitude", "altitude", "status", "position_covariance")
        fields = [(*row[1:4], {"status": row[4]}, np.full(9, float(row[5]))) for row in rows]
        messages = zip(STEPS.tolist(), fields, strict=True)
        write_bag(
            path,
            [
                stamped("/fix", "sensor_msgs/NavSatFix", START + step, **dict(zip(names, one, strict=True)))
                for step, one in messages
            ],
        )
    with pytest.warns(RigcalWarning, match=f"{'message 0' if is_bag else 'line 2'}: .*{reason}"):
        fixes = read(GnssSpec, path)
    assert fixes.positions[-1] == pytest.approx([0, 11.12, 0], abs=0.01)


def test_a_log_with_no_fix_at_all_is_refused_for_that(tmp_path):
    path = written(tmp_path, "time,x,y,z,fix", [[step, step, 2, 3, "NO_FIX"] for step in STEPS])
    with pytest.raises(InputError, match=r"0 usable fixes.*no fix") as refusal:
        read(GnssSpec, path)
    assert len(read(GnssSpec, path, **advised(refusal.value)).times) == 12


def test_zeros_are_a_place_in_a_local_frame_only(tmp_path):
    assert len(read(GnssSpec, written(tmp_path, "time,x,y,z", [[step, step, 0, 0] for step in STEPS])).times) == 12
    rows = [[step, *(np.array([4e5 + step, 5e6, 80]) * (step > 1))] for step in STEPS]
    with pytest.warns(RigcalWarning, match="lines 2, 3: its values are all zero"):
        assert len(read(GnssSpec, written(tmp_path, "time,x,y,z", rows)).times) == 10


def test_a_row_that_the_logger_did_not_finish_is_skipped(tmp_path):
    (tmp_path / "a.txt").write_text(
        "time x y z sats\n" + "".join(f"{step} {step} 2 47.2 9\n" for step in STEPS) + "12 12 2 47"
    )
    with pytest.warns(RigcalWarning, match="line 14: it is cut off"):
        assert set(read(GnssSpec, tmp_path / "a.txt").positions[:, 2]) == {47.2}


def test_a_bags_imu_takes_the_options_and_g_is_told_from_its_size(tmp_path):
    fields = {"angular_velocity": {"z": 90.0}, "linear_acceleration": {"y": 0.1, "z": -0.99}}
    write_bag(tmp_path / "a.bag", [stamped("/imu", "sensor_msgs/Imu", START + step, **fields) for step in range(12)])
    reading = Reading()
    samples = read(ImuSpec, tmp_path / "a.bag", reading=reading, units="deg/s", axes="frd", time_scale="gps")
    assert [samples.times[0] - START, *samples.rates[0]] == pytest.approx([-18, 0, 0, -np.pi / 2])
    assert samples.forces[0] == pytest.approx([0, -0.980665, 9.70858])
    assert "in g" in reading.notes[0]


def test_a_log_of_many_blocks_is_read_to_its_end(tmp_path):
    rows = ([step, 0, 11 + step * 1e-6, 0, 0, 0, 90 - step / 1000, "a fix of a long name"] for step in range(17_000))
    poses = read(NavigationSpec, written(tmp_path, "time,lat,lon,alt,roll,pitch,heading,mode", rows))
    assert poses.positions[:, 0] == pytest.approx(0.1113195 * np.arange(17_000), abs=1e-3)
    assert np.degrees(poses.at(16_999).rpy[2]) == pytest.approx(16.999, abs=1e-3)


def test_a_wild_rate_is_named(tmp_path):
    rows = [[step, 1e300 if step == 4 else 0.1, 0, 0, 0, 0, 9.8] for step in STEPS]
    with pytest.warns(RigcalWarning, match="line 6: a value is wild"):
        assert read(ImuSpec, written(tmp_path, "time,wx,wy,wz,ax,ay,az", rows)).rates.max() == 0.1


@pytest.mark.slow
def test_a_table_with_text_takes_a_few_times_its_size(tmp_path):
    cells = ["1234.567890"] * 3 + ["0.000000000"] * 3 + ["1.000000000", "RTK_FIXED"]
    path = written(
        tmp_path, "time,x,y,z,qx,qy,qz,qw,mode", ([f"{START + step / 100:.3f}", *cells] for step in range(50_000))
    )
    tracemalloc.start()
    try:
        assert len(read(NavigationSpec, path).times) == 50_000
        assert tracemalloc.get_traced_memory()[1] < 5 * path.stat().st_size
    finally:
        tracemalloc.stop()
