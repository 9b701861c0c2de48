import laspy
import lzf
import numpy as np
import pytest
from pypcd4 import Encoding, PointCloud

from rigcal.errors import InputError, RigcalWarning
from rigcal.recording.recording import open_recording
from rigcal.workflows.read_scans import read_scans
from tests.sources.helpers import MIDNIGHT, survive_damage, write_rig

POINTS = np.random.default_rng(0).uniform(-9, 9, (60, 3)).round(3).astype(np.float32)
RING = np.arange(60, dtype=np.uint16) % 16
FORMS = [
    "ascii.pcd",
    "binary.pcd",
    "binary_compressed.pcd",
    "text.ply",
    "a.ply",
    "a.las",
    "a.laz",
    "4.bin",
    "5.bin",
    "a.csv",
]


def write(path, points=POINTS):
    """Through other people's writers, where there are any."""
    if path.suffix == ".pcd":
        cloud = PointCloud.from_points([*points.T, RING], ("x", "y", "z", "ring"), (*[np.float32] * 3, np.uint16))
        cloud.save(path, Encoding(path.stem))
    elif path.suffix == ".ply":
        encoding = "ascii" if path.stem == "text" else "binary_big_endian"
        properties = "".join(f"property double {axis}\n" for axis in "xyz") + "property ushort ring\n"
        faces = "element face 0\nproperty list uchar int vertex_indices\n"
        with path.open("wb") as file:
            file.write(
                f"ply\nformat {encoding} 1.0\nelement vertex {len(points)}\n{properties}{faces}end_header\n".encode()
            )
            if encoding == "ascii":
                np.savetxt(file, np.column_stack([points, RING]), "%.9g")
            else:
                file.write(np.rec.fromarrays([*points.T, RING], formats=">f8,>f8,>f8,>u2").tobytes())
    elif path.suffix in (".las", ".laz"):
        las = laspy.create()
        las.header.scales = [0.001] * 3
        las.x, las.y, las.z = points.T
        las.write(path)
    elif path.suffix == ".bin":
        np.column_stack([points, np.full(60, 0.5), RING])[:, : int(path.stem)].astype("<f4").tofile(path)
    else:
        np.savetxt(path, np.column_stack([RING, points]), "%.3f", ",", header="Ring,X,Y,Z")
    return path


def only_scan(path, **keys):
    (scan,) = read_scans(path, **keys)
    return scan


@pytest.mark.parametrize("name", FORMS)
def test_every_form_gives_the_points(tmp_path, name):
    scan = only_scan(write(tmp_path / name))
    assert np.allclose(scan.points, POINTS, atol=1e-5)
    assert scan.ring is None if name in ("a.las", "a.laz", "4.bin") else np.array_equal(scan.ring, RING)


@pytest.mark.parametrize("name", FORMS)
def test_damaged_clouds(tmp_path, name):
    survive_damage(write(tmp_path / name), only_scan)


@pytest.mark.parametrize("name", ["binary.pcd", "ascii.pcd", "binary_compressed.pcd", "a.ply", "a.las"])
def test_a_cut_off_cloud_is_an_error(tmp_path, name):
    path = write(tmp_path / name)
    path.write_bytes(path.read_bytes()[:-200])
    with pytest.raises(InputError, match=name):
        only_scan(path)


@pytest.mark.parametrize("name", ["ascii.pcd", "text.ply"])
@pytest.mark.parametrize("end", [b"\r\n", b"\r"])
def test_any_line_ending(tmp_path, name, end):
    path = write(tmp_path / name)
    path.write_bytes(path.read_bytes().replace(b"\n", end))
    assert np.allclose(only_scan(path).points, POINTS, atol=1e-5)


def test_rows_without_a_return_are_dropped(tmp_path):
    points = POINTS.copy()
    points[:3] = [[np.nan, 1, 1], [0, 0, 0], [1, np.inf, 1]]
    scan = only_scan(write(tmp_path / "ascii.pcd", points))
    assert np.allclose(scan.points, POINTS[3:])
    assert np.array_equal(scan.ring, RING[3:])


@pytest.mark.parametrize("form", ["binary", "binary_compressed"])
def test_padding_fields(tmp_path, form):
    header = f"FIELDS x y z _ ring _\nSIZE 4 4 4 1 2 1\nTYPE F F F U U U\nCOUNT 1 1 1 4 1 2\nPOINTS 60\nDATA {form}\n"
    if form == "binary":
        body = b"".join(
            point.tobytes() + b"pads" + ring.tobytes() + b"xx" for point, ring in zip(POINTS, RING, strict=True)
        )
    else:
        columns = POINTS.T.tobytes() + RING.tobytes()
        packed = lzf.compress(columns, 2000)
        body = np.array([len(packed), len(columns)], "<u4").tobytes() + packed
    (tmp_path / "a.pcd").write_bytes(header.encode() + body)
    scan = only_scan(tmp_path / "a.pcd")
    assert np.array_equal(scan.points, POINTS)
    assert np.array_equal(scan.ring, RING)


def with_viewpoint(path, points):
    """The sensor stands at (30, 0, 2), turned a quarter to the left."""
    header = f"FIELDS x y z\nVIEWPOINT 30 0 2 0.7071068 0 0 0.7071068\nPOINTS {len(points)}\nDATA ascii"
    np.savetxt(path, points, header=header, comments="")
    return path


def test_points_come_back_to_their_viewpoint(tmp_path):
    x, y, z = np.vstack([POINTS, POINTS, np.zeros(3)]).T
    path = with_viewpoint(tmp_path / "a.pcd", np.column_stack([30 - y, x, z + 2]))
    assert np.allclose(only_scan(path).points, np.vstack([POINTS, POINTS]), atol=1e-5)
    assert only_scan(path, options={"viewpoint": False}).points[-1].tolist() == [30, 0, 2]
    # An origin in rig.yaml takes its place, and does not come on top.
    rig = write_rig(tmp_path, lidar={"data": "a.pcd", "origin": {"translation": [30, 0, 2], "rpy_deg": [0, 0, 90]}})
    assert np.allclose(open_recording(rig).scan("lidar", 0).points[:60], POINTS, atol=1e-5)


def test_a_viewpoint_over_points_that_were_never_moved(tmp_path):
    with pytest.warns(RigcalWarning, match="VIEWPOINT is not used"):
        assert np.allclose(only_scan(with_viewpoint(tmp_path / "a.pcd", [*POINTS, *POINTS])).points[:60], POINTS)


def test_a_header_that_claims_too_much(tmp_path):
    (tmp_path / "a.pcd").write_text("FIELDS x y z\nPOINTS 99000000000\nDATA binary\n")
    with pytest.raises(InputError, match="limit"):
        only_scan(tmp_path / "a.pcd")


def test_millimetres_are_noticed(tmp_path):
    path = write(tmp_path / "binary.pcd", POINTS * 1000)
    with pytest.warns(RigcalWarning, match="millimetres"):
        assert np.allclose(only_scan(path).points, POINTS)
    assert np.allclose(only_scan(path, options={"units": "cm"}).points, POINTS * 10)


def test_a_map_frame_keeps_its_precision_and_is_named(tmp_path):
    points = POINTS + np.array([500_000.0, 5_400_000, 0])
    with pytest.warns(RigcalWarning, match="UTM"):
        assert np.abs(only_scan(write(tmp_path / "a.csv", points)).points - points).max() < 1e-5


@pytest.mark.parametrize(("unit", "origin"), [(1, 0), (1e3, 0), (1e9, 0), (1, MIDNIGHT), (1e9, MIDNIGHT), (1e6, 740)])
def test_point_times_become_unix_seconds(tmp_path, unit, origin):
    sweep = np.linspace(0, 0.1, 60)
    np.savetxt(tmp_path / f"{MIDNIGHT}.txt", np.column_stack([POINTS, (origin + sweep) * unit]), header="x y z t")
    assert np.abs(only_scan(tmp_path).time - MIDNIGHT - sweep).max() < 1e-6


@pytest.mark.filterwarnings("ignore:.*UTM")
@pytest.mark.parametrize(
    ("name", "points", "rings"),
    [
        ("clouds/opencalib_left.pcd", 8572, True),
        ("clouds/opencalib_qt.pcd", 12414, False),
        ("clouds/pcl_capture0001.pcd", 640 * 480 - 57553, False),
        ("clouds/pcl_lamppost.pcd", 1771, False),
        ("clouds/pcl_samp24-utm.pcd", 7492, False),
        ("clouds/small_gicp_source.ply", 69792 - 5107, False),
        ("clouds/laspy_simple.laz", 1065, False),
        ("clouds/laspy_vegetation_1_3.las", 10683, False),
        ("clouds/laspy_test1_4.las", 1000, False),
        ("clouds/veloview_truck.csv", 14741, True),
        ("kitti-object/velodyne", 120268, False),
        ("nuscenes-sample", 34688, True),
    ],
)
def test_real_clouds(data, name, points, rings):
    scan = only_scan(data / name)
    assert (len(scan), scan.ring is not None) == (points, rings)
