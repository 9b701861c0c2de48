"""For each parser of our own: what was written is read back, and any bytes give a result or an InputError.

The examples are seeded and few. With RIGCAL_EXAMPLES=N, each test draws N new ones.
"""

import os
import struct
import warnings
from contextlib import suppress
from datetime import UTC, datetime, timedelta, timezone
from functools import reduce
from itertools import count
from operator import xor

import lzf
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from rigcal.config.sensors import GnssSpec, ImuSpec, NavigationSpec
from rigcal.errors import InputError, RigcalWarning
from rigcal.files.columns import read_columns
from rigcal.files.time_columns import TIME_NAMES, read_times
from rigcal.files.timestamps import read_timestamps
from rigcal.recording.motion_sensors import open_motion
from rigcal.sensors.bags.bag import open_bag
from rigcal.sensors.lidars.pcd import read_pcd
from rigcal.sensors.lidars.ply import read_ply
from rigcal.sensors.navigation.nmea_log import read_nmea
from rigcal.sensors.velodyne.pcap import read_datagrams
from rigcal.simulation.recording_bags import stamped, write_bag
from rigcal.workflows.read_scans import read_scans
from tests.sources.helpers import MIDNIGHT, capture

EXAMPLES = int(os.environ.get("RIGCAL_EXAMPLES", 0))
examples = settings(
    max_examples=EXAMPLES or 15,
    derandomize=not EXAMPLES,
    database=None,
    deadline=None,
    suppress_health_check=HealthCheck,
)
TYPES = {
    "i1": "char",
    "u1": "uchar",
    "i2": "short",
    "u2": "ushort",
    "i4": "int",
    "u4": "uint",
    "f4": "float",
    "f8": "double",
}
MOMENTS = st.integers(1_483_300_000_000, 2_500_000_000_000).map(lambda millis: millis // 10 / 100)
TOKENS = [
    b"nan",
    b"inf",
    b"-1",
    b"0",
    b"1e308",
    b"9" * 25,
    b'"',
    b",",
    b";",
    b" ",
    b"\n",
    b"\r",
    b":",
    b"#",
    b"\xff" * 4,
]
EDITS = st.lists(
    st.tuples(
        st.integers(0, 300) | st.integers(0, 1 << 16),
        st.sampled_from([None, 0, 1, 8, 1 << 20]),
        st.binary(max_size=8) | st.sampled_from(TOKENS),
    ),
    min_size=1,
    max_size=4,
)


@pytest.fixture(scope="module")
def new_path(tmp_path_factory):
    """A name is never used twice, as the readers keep an index of each file."""
    folder, numbers = tmp_path_factory.mktemp("properties"), count()
    return lambda suffix: folder / f"{next(numbers)}{suffix}"


def written(path, content):
    path.write_bytes(content)
    return path


@st.composite
def clouds(draw):
    kinds = draw(st.lists(st.sampled_from(sorted(TYPES)), min_size=1, max_size=5))
    rows = draw(st.integers(1, 6))
    return {f"field{index}": draw(arrays(f"<{kind}", rows)) for index, kind in enumerate(kinds)}


def as_text(fields):
    return "".join(
        " ".join(map(repr, row)) + "\n" for row in zip(*(one.tolist() for one in fields.values()), strict=True)
    ).encode()


def as_rows(fields, order="<"):
    return np.rec.fromarrays([one.astype(one.dtype.newbyteorder(order)) for one in fields.values()]).tobytes()


def pcd(fields, encoding):
    kinds = [one.dtype for one in fields.values()]
    header = (
        f"FIELDS {' '.join(fields)}\nSIZE {' '.join(str(kind.itemsize) for kind in kinds)}\n"
        f"TYPE {' '.join(kind.kind.upper() for kind in kinds)}\n"
        f"POINTS {len(next(iter(fields.values())))}\nDATA {encoding}\n"
    )
    columns = b"".join(one.tobytes() for one in fields.values())
    packed = lzf.compress(columns, 2 * len(columns) + 16)
    compressed = struct.pack("<II", len(packed), len(columns)) + packed
    return (
        header.encode()
        + {"ascii": as_text(fields), "binary": as_rows(fields), "binary_compressed": compressed}[encoding]
    )


def ply(fields, encoding):
    properties = "".join(f"property {TYPES[one.dtype.str[1:]]} {name}\n" for name, one in fields.items())
    header = f"ply\nformat {encoding} 1.0\nelement vertex {len(next(iter(fields.values())))}\n{properties}end_header\n"
    return header.encode() + (
        as_text(fields) if encoding == "ascii" else as_rows(fields, ">" if "big" in encoding else "<")
    )


CLOUD_FORMS = [
    *((pcd, read_pcd, encoding) for encoding in ("ascii", "binary", "binary_compressed")),
    *((ply, read_ply, encoding) for encoding in ("ascii", "binary_little_endian", "binary_big_endian")),
]


@examples
@given(clouds(), st.sampled_from(CLOUD_FORMS))
def test_a_cloud_is_read_back(new_path, fields, form):
    write, read, encoding = form
    found = read(written(new_path(".cloud"), write(fields, encoding)))
    np.testing.assert_equal(
        {name: one.tolist() for name, one in found.items()}, {name: one.tolist() for name, one in fields.items()}
    )


@examples
@given(
    arrays(float, st.tuples(st.integers(1, 6), st.just(3)), elements=st.floats(allow_nan=False, allow_infinity=False)),
    st.sampled_from([(",", "."), (";", "."), (";", ","), ("\t", "."), ("\t", ","), (" ", "."), ("|", ".")]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.none() | st.text("abcé_", min_size=1, max_size=5),
    st.permutations("xyz"),
)
def test_a_table_is_read_back(new_path, values, marks, encoding, line_end, note, names):
    (delimiter, point), extra = marks, [note] if note else []
    rows = [[*names, *(["note"] if note else [])]]
    rows += [[*(repr(value).replace(".", point) for value in row), *extra] for row in values.tolist()]
    table = read_columns(written(new_path(".csv"), line_end.join(map(delimiter.join, rows)).encode(encoding)), "xyz")
    assert np.column_stack([table.numbers(table.find(name)) for name in names]).tolist() == values.tolist()


def utc(moment):
    return datetime.fromtimestamp(moment, UTC)


def of_gps_week(moment):
    return divmod(round(1000 * (moment - 315_964_800 + 18)), 604_800_000)


TIME_FORMS = {
    "time": lambda moment: f"{moment:.2f}",
    "timestamp": lambda moment: f"{round(moment * 100)}0000000",
    "stamp": lambda moment: utc(moment).astimezone(timezone(timedelta(hours=-7.5))).isoformat(),
    "date,time": lambda moment: f"{utc(moment):%Y/%m/%d,%H:%M:%S.%f}",
    "year,month,day,hour,minute,second": lambda moment: f"{utc(moment):%Y,%m,%d,%H,%M,%S.%f}",
    "hhmmss": lambda moment: f"{utc(moment):%H%M%S.%f}",
    "sec,nanosec": lambda moment: f"{int(moment)},{round(moment % 1 * 100)}0000000",
    "week,tow": lambda moment: "{},{}".format(*of_gps_week(moment)),
}


@examples
@given(MOMENTS | st.sampled_from([MIDNIGHT - 1, MIDNIGHT - 86_419]), st.sampled_from(sorted(TIME_FORMS)))
def test_times_are_read_back(new_path, start, heading):
    times = np.round(start + np.arange(12) / 4, 2)
    text = "\n".join([f"{heading},x", *(f"{TIME_FORMS[heading](moment)},1" for moment in times.tolist())])
    table = read_columns(written(new_path(".csv"), text.encode()), (*TIME_NAMES, "x"))
    assert read_times(table, near=start + 600).seconds - times == pytest.approx(0, abs=1e-5)


def nmea(start, latitude, longitude, height, dated=0):
    def angle(degrees, width, letters):
        whole, minutes = divmod(round(abs(degrees) * 60e5), 6_000_000)
        return f"{whole:0{width}d}{minutes / 1e5:08.5f},{letters[degrees < 0]}"

    place, moments = (
        f"{angle(latitude, 2, 'NS')},{angle(longitude, 3, 'EW')}",
        [utc(start + step) for step in range(10)],
    )
    bodies = [f"GNGGA,{moment:%H%M%S.%f},{place},4,12,0.8,{height:.3f},M,-20.0,M,," for moment in moments]
    bodies.insert(dated, f"GPRMC,{moments[dated]:%H%M%S.%f},A,{place},0,0,{moments[dated]:%d%m%y},,,A")
    return "".join(f"${body}*{reduce(xor, body.encode()):02X}\r\n" for body in bodies).encode()


@examples
@given(
    MOMENTS | st.just(MIDNIGHT - 5), st.floats(-90, 90), st.floats(-180, 180), st.floats(-400, 9000), st.integers(0, 9)
)
def test_nmea_is_read_back(new_path, start, latitude, longitude, height, dated):
    table = read_nmea(written(new_path(".log"), nmea(start, latitude, longitude, height, dated)), 0)
    assert table.numbers(0) - start == pytest.approx(np.arange(10), abs=1e-5)
    assert [table.numbers(1)[9], table.numbers(2)[9]] == pytest.approx([latitude, longitude], abs=1e-6)
    assert table.numbers(3)[9] == pytest.approx(height - 20, abs=1e-3)


def pcap(datagrams, order, is_next_generation):
    def block(kind, body):
        body += bytes(-len(body) % 4)
        return struct.pack(f"{order}II", kind, len(body) + 12) + body + struct.pack(f"{order}I", len(body) + 12)

    content = struct.pack(f"{order}IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 65535, 1)
    if is_next_generation:
        content = block(0x0A0D0D0A, struct.pack(f"{order}IHHq", 0x1A2B3C4D, 1, 0, -1))
        content += block(1, struct.pack(f"{order}HHI", 1, 0, 65535))
    for micros, port, payload in datagrams:
        ip = struct.pack(">BBHIBBH8x", 0x45, 0, 28 + len(payload), 0, 64, 17, 0)
        frame = bytes(12) + b"\x08\x00" + ip + struct.pack(">4H", 9, port, 8 + len(payload), 0) + payload
        if is_next_generation:
            content += block(6, struct.pack(f"{order}5I", 0, *divmod(micros, 1 << 32), len(frame), len(frame)) + frame)
        else:
            content += struct.pack(f"{order}4I", *divmod(micros, 10**6), len(frame), len(frame)) + frame
    return content


@examples
@given(
    st.lists(st.tuples(st.integers(0, 2 * 10**15), st.integers(0, 65535), st.binary(max_size=40)), max_size=5),
    st.sampled_from("<>"),
    st.booleans(),
)
def test_a_capture_is_read_back(new_path, datagrams, order, is_next_generation):
    found = read_datagrams(written(new_path(".pcap"), pcap(datagrams, order, is_next_generation)))
    assert [(round(one.host_time * 1e6), one.port, one.payload) for one in found] == datagrams


def imu_bag(path, rates, compressed=False):
    fields = [{"angular_velocity": {"x": rate}, "linear_acceleration": {"z": 9.8}} for rate in rates]
    write_bag(
        path,
        [stamped("/imu", "sensor_msgs/Imu", MIDNIGHT + step, **one) for step, one in enumerate(fields)],
        compressed=compressed,
    )
    return path


@settings(examples, max_examples=max(EXAMPLES // 10, 6))
@given(
    st.lists(st.floats(allow_nan=False), min_size=1, max_size=5), st.sampled_from([".bag", ".mcap", ""]), st.booleans()
)
def test_a_bag_is_read_back(new_path, rates, suffix, compressed):
    messages = open_bag(imu_bag(new_path(suffix), rates, compressed)).topics["/imu"]
    assert [message.angular_velocity.x for _, message in messages.readable()] == rates
    assert (messages.host_times - MIDNIGHT).tolist() == list(range(len(rates)))


def table(heading, row):
    return "\n".join([heading, *(row.replace("@", str(step)) for step in range(10))]).encode()


def motion(kind):
    return lambda path: open_motion(kind(data=path), MIDNIGHT)


def scans(path):
    return list(read_scans(path))


@pytest.fixture(scope="module")
def samples(new_path):
    """For each form: its suffix, a whole file, and its reader."""
    cloud = {axis: np.arange(1, 6, dtype="<f4") for axis in "xyz"}
    sweep = capture(new_path(".pcap"), 0.012)
    packets = [(round(one.host_time * 1e6), one.port, one.payload) for one in read_datagrams(sweep)]
    poses, rates = motion(NavigationSpec), motion(ImuSpec)
    found = {
        "tum": (".txt", table("# poses", "170406720@.5 @ 2 3 0 0 0.6 0.8"), poses),
        "globe": (
            ".csv",
            table("Week,tow,lat,lon,alt,roll,pitch,heading,fix", "2295,8640@,48.00@,11,5,1,2,30,RTK"),
            poses,
        ),
        "grid": (
            ".csv",
            table("utc;easting;northing;up;qx;qy;qz;qw;zone", "12005@;69000@,5;5330000;3;0;0;0;1;32U"),
            poses,
        ),
        "imu": (".txt", table("year month day hour min sec wx wy wz ax ay az", "2024 1 1 0 0 @ 0 0 1 0 0 9.8"), rates),
        "stamps": (".csv", table("file,host_time,device_time,pps", "@.png,2024-01-01 00:00:0@,@,1"), read_timestamps),
        "text cloud": (".csv", table("x,y,z,intensity,time", "@,2,3,9,0.0@"), scans),
        "nmea": (".log", nmea(MIDNIGHT, 48, 11, 500), motion(GnssSpec)),
        "pcap": (".pcap", sweep.read_bytes(), scans),
        "pcapng": (".pcapng", pcap(packets, "<", True), scans),
    }
    found |= {
        f"{write.__name__} {encoding}": (f".{write.__name__}", write(cloud, encoding), scans)
        for write, _, encoding in CLOUD_FORMS
    }
    for suffix, compressed in ((".bag", False), (".bag", True), (".mcap", False), (".mcap", True), (".db3", False)):
        bag = imu_bag(new_path(suffix), [0.1] * 9, compressed)
        file = bag if bag.is_file() else next(bag.glob(f"*{suffix}"))
        found[suffix[1:] + " packed" * compressed] = suffix, file.read_bytes(), rates
    return found


@pytest.mark.parametrize(
    "form",
    [
        *("tum", "globe", "grid", "imu", "stamps", "text cloud", "nmea", "pcap", "pcapng"),
        *(f"{write.__name__} {encoding}" for write, _, encoding in CLOUD_FORMS),
        *("bag", "bag packed", "mcap", "mcap packed", "db3"),
    ],
)
@examples
@given(edits=EDITS, other=st.none() | st.binary())
def test_any_bytes_give_a_result_or_an_input_error(new_path, samples, form, edits, other):
    suffix, content, read = samples[form]
    for place, removed, inserted in edits:
        start = place % (len(content) + 1)
        content = content[:start] + inserted + content[start + (len(inserted) if removed is None else removed) :]
    path = written(new_path(suffix), other if other and len(edits) == 1 else content)
    with suppress(InputError), warnings.catch_warnings(action="ignore", category=RigcalWarning):
        read(path)
    path.unlink()


def test_the_samples_that_are_damaged_are_readable_when_whole(new_path, samples):
    for suffix, content, read in samples.values():
        with warnings.catch_warnings(action="ignore", category=RigcalWarning):
            assert read(written(new_path(suffix), content))
