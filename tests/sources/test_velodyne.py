import pickle
import struct

import dpkt
import numpy as np
import pytest
from scipy.spatial import cKDTree

from rigcal.config.sensors import LidarSpec
from rigcal.errors import InputError, RigcalWarning
from rigcal.files.yaml_files import dump_yaml
from rigcal.recording.recording import open_recording
from rigcal.sensors.plugins import open_lidar
from rigcal.sensors.velodyne.packets import BANKS, PACKET
from rigcal.sensors.velodyne.pcap import read_datagrams
from rigcal.simulation.recording_clocks import HostClock
from rigcal.simulation.recording_packets import Packet, SimulatedVelodyne, write_pcap
from rigcal.sync.by_time import format_utc
from rigcal.sync.crossing import crossing_time
from rigcal.workflows.read_scans import read_scans
from tests.sources.helpers import MIDNIGHT, capture, off_the_walls, room, survive_damage, write_rig


@pytest.fixture(scope="module")
def pcap(tmp_path_factory):
    """Three turns across midnight, on a host whose clock is twenty minutes off."""
    return capture(tmp_path_factory.mktemp("pcap") / "a.pcap", start=MIDNIGHT - 0.15, host=HostClock(1200.3))


def save(path, packets):
    write_pcap(path, packets, HostClock(), np.random.default_rng(0))
    return path


def test_points_lie_on_the_walls_at_their_true_times(pcap):
    scans = list(read_scans(pcap))
    assert len(scans) == 3
    for scan in scans:
        assert off_the_walls(scan.points).max() < 0.002
        assert scan.time.dtype == np.float64
        # The head turns once in 0.1 s, so a point's azimuth tells its time.
        turns = 10 * (scan.time - (MIDNIGHT - 0.15)) + np.arctan2(scan.points[:, 1], scan.points[:, 0]) / (2 * np.pi)
        assert np.abs(turns - turns.round()).max() / 10 < 1e-5
    assert scans[0].time.min() == pytest.approx(MIDNIGHT - 0.15, abs=2e-6)
    assert scans[2].time.max() == pytest.approx(MIDNIGHT + 0.15, abs=2e-3)


def test_a_stretch_reads_alone_in_another_process(pcap):
    source = open_lidar(LidarSpec(data=pcap))
    ((index, scan),) = pickle.loads(pickle.dumps(source)).stream(1, 2)
    assert index == 1
    assert np.array_equal(scan.points, list(source.stream())[1][1].points)


def test_the_index_knows_when_the_beam_crossed(pcap):
    source = open_lidar(LidarSpec(data=pcap, options={"cut_azimuth_deg": 170}))
    scan = source.read(1)
    assert source.crossing_delays(np.pi / 2)[1] == pytest.approx(80 / 3600, abs=0.0015)
    assert source.crossing_delays(-1)[1] == pytest.approx(crossing_time(scan, -1) - scan.time.min(), abs=2e-4)


def test_pcapng_with_vlan_tags(pcap, tmp_path):
    with pcap.open("rb") as old, (tmp_path / "a.pcapng").open("wb") as new:
        writer = dpkt.pcapng.Writer(new, snaplen=2000)
        for time, frame in dpkt.pcap.Reader(old):
            writer.writepkt(frame[:12] + b"\x81\x00\x00\x05" + frame[12:], time)
    for expected, scan in zip(read_scans(pcap), read_scans(tmp_path / "a.pcapng"), strict=True):
        assert np.array_equal(scan.points, expected.points)
        assert np.allclose(scan.time, expected.time, atol=1e-6, rtol=0)
    survive_damage(tmp_path / "a.pcapng", lambda path: list(read_scans(path)), 16)


def test_a_cut_off_capture_gives_what_it_has(pcap, tmp_path):
    (tmp_path / "a.pcap").write_bytes(pcap.read_bytes()[:150_001])
    with pytest.warns(RigcalWarning, match="cut off"):
        assert [len(scan) > 10_000 for scan in read_scans(tmp_path / "a.pcap")] == [True, True]


def test_damaged_captures(tmp_path):
    survive_damage(capture(tmp_path / "a.pcap", 0.005), lambda path: list(read_scans(path)), 200)


def test_two_sensors_in_one_capture(tmp_path):
    near = SimulatedVelodyne(epoch=MIDNIGHT).packets(MIDNIGHT, 0.05, room)
    far = SimulatedVelodyne(epoch=MIDNIGHT, port=2369, gnss=False).packets(MIDNIGHT, 0.05, lambda *ray: 2 * room(*ray))
    path = save(tmp_path / "a.pcap", sorted([*near, *far], key=lambda packet: packet.utc))
    with pytest.raises(InputError, match=r"(?s)several.*port: 2368.*port: 2369"):
        read_scans(path)
    sensors = {f"lidar{port}": {"data": "a.pcap", "options": {"port": port}} for port in (2368, 2369)}
    recording = open_recording(write_rig(tmp_path, **sensors))
    assert [recording.scan(name, 0).points[:, 0].max().round(1) for name in sensors] == [6, 12]
    assert [clock.basis for clock in recording.clocks.values()] == ["pps", "host"]


def test_a_counter_that_passes_the_hour_without_gnss(pcap, tmp_path):
    packets = [
        Packet(
            own.host_time,
            own.port,
            own.payload[:1200] + struct.pack("<I", (2**32 - 150_000 + round(1327.1 * at)) % 2**32) + own.payload[1204:],
        )
        for at, own in enumerate(own for own in read_datagrams(pcap) if own.port == 2368)
    ]
    times = np.concatenate([scan.time for scan in read_scans(save(tmp_path / "a.pcap", packets))])
    assert np.abs(np.diff(times)).max() < 1e-4
    assert times[0] == pytest.approx(packets[0].utc, abs=1e-4)


def test_a_users_laser_table(pcap, tmp_path):
    lasers = [{"laser_id": laser, "vert_correction": 0.01 * laser} for laser in range(16)]
    (tmp_path / "lasers.yaml").write_text(dump_yaml({"lasers": lasers}))
    rig = write_rig(tmp_path, lidar={"data": str(pcap), "options": {"laser_table": "lasers.yaml"}})
    scan = open_recording(rig).scan("lidar", 0)
    assert np.allclose(np.arcsin(scan.points[:, 2] / np.linalg.norm(scan.points, axis=1)), 0.01 * scan.ring, atol=1e-4)
    survive_damage(tmp_path / "lasers.yaml", lambda path: next(read_scans(pcap, options={"laser_table": path})))
    with pytest.raises(InputError, match="lists 16 lasers"):
        read_scans(pcap, options={"laser_table": tmp_path / "lasers.yaml", "model": "vlp32c"})


def hdl64_packets(count, status):
    """Upper and lower blocks in turn, every range 10 m; ``status`` fills the last two bytes."""
    table = np.zeros(count, PACKET)
    table["blocks"]["bank"] = BANKS[:2] * 6
    table["blocks"]["azimuth"] = (np.arange(count * 12).reshape(-1, 12) // 2 * 17) % 36000
    table["blocks"]["returns"]["range"] = 5000
    table["microseconds"] = 288 * np.arange(count)
    table["mode"], table["product"] = np.resize(status, (count, 2)).T
    return [Packet(MIDNIGHT + 288e-6 * at, 2368, packet.tobytes()) for at, packet in enumerate(table)]


def test_an_hdl64e_spells_out_its_own_table(tmp_path):
    lasers = b"".join(struct.pack("<Bh18x", laser, -30 * laser) + b"\xff" * 7 for laser in range(64))
    report = b"UNIT#\0\0" + lasers + bytes(19) + struct.pack("<H", 1820)
    clock = list(zip(b"HMSDNYGTV", (0, 0, 0, 1, 1, 24, 0, 20, 1), strict=True))
    status = [pair for at in range(0, 1820, 7) for pair in (*clock, *enumerate(report[at : at + 7], ord("1")))]
    scan = next(read_scans(save(tmp_path / "a.pcap", hdl64_packets(4200, status))))
    elevations = np.degrees(np.arcsin(scan.points[:, 2] / np.linalg.norm(scan.points, axis=1)))
    assert np.allclose(elevations, -0.3 * (63 - scan.ring), atol=0.01)


def test_an_hdl64e_without_its_table_warns(tmp_path):
    path = save(tmp_path / "a.pcap", hdl64_packets(100, [(ord("H"), 0), (ord("W"), 0)]))
    with pytest.warns(RigcalWarning, match="laser table"):
        (scan,) = read_scans(path)
    assert (len(scan), len(set(scan.ring))) == (100 * 384, 64)


@pytest.mark.parametrize(
    ("name", "model", "rings", "points"),
    [
        ("velo-lidarutils/hdl32_example.pcap", "HDL-32E", 32, 252057),
        ("velo-lidarutils/velodyne_vlp32.pcap", "HDL-32E", 32, 30596),
        ("velo-lidarutils/velodyne_vlp16.pcap", "VLP-16", 16, 19579),
        ("velo-lidarutils/velodyne_example.pcap", "VLP-16", 16, 31630),
        ("velo-mrpt/sample_velodyne_vlp16_gps.pcap", "VLP-16", 16, 73486),
        ("velo-mrpt/sample_velodyne_hdl32.pcap", "HDL-32E", 32, 146705),
    ],
)
def test_real_captures(data, name, model, rings, points):
    scans = list(read_scans(data / name))
    assert open_lidar(LidarSpec(data=data / name)).decoder.model.name == model
    assert (max(scan.ring.max() for scan in scans) + 1, sum(map(len, scans))) == (rings, points)


@pytest.mark.parametrize(
    ("folder", "index", "model", "limit"),
    [("vlp16", 3, "VLP-16", 0.01), ("vlp32", 0, "VLP-32C", 0.01), ("vls128", 1, "VLS-128", 0.03)],
)
def test_real_bags_agree_with_another_decoder(data, folder, index, model, limit):
    """The other decoder leaves out the beams' offsets from the axis, which are up to 11 mm on a VLP-16."""
    folder = data / "velo-nebula-ros2" / folder
    source = open_lidar(LidarSpec(data=next(folder.glob("*/"))))
    scan, (reference,) = source.read(index), read_scans(folder / "*.pcd")
    assert source.decoder.model.name == model
    assert scan.ring.max() + 1 == source.decoder.model.lasers
    assert len(scan) == pytest.approx(len(reference), rel=0.01)
    assert np.median(cKDTree(scan.points).query(reference.points[::20])[0]) < limit


@pytest.mark.parametrize(
    ("name", "utc"),
    [
        ("velo-mrpt/sample_velodyne_vlp16_gps.pcap", "2016-01-21 08:18:02.340 UTC"),
        ("velo-lidarutils/hdl32_example.pcap", "2012-12-11 22:02:44.473 UTC"),
    ],
)
def test_real_captures_with_gps_are_locked(data, tmp_path, name, utc):
    clock = open_recording(write_rig(tmp_path, lidar={"data": str(data / name)})).clocks["lidar"]
    assert (set(clock.lock), format_utc(clock.utc[0])) == ({"locked"}, utc)


def test_a_real_veloview_table(data):
    path, table = data / "velo-mrpt/sample_velodyne_hdl32.pcap", data / "velo-mrpt/velodyne_default_calib_HDL-32.xml"
    usual, own = next(read_scans(path)), next(read_scans(path, options={"laser_table": table}))
    assert np.array_equal(usual.ring, own.ring)
    assert 0 < np.abs(usual.points - own.points).max() < 0.03
