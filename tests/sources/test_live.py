"""Sensors are replayed on loopback, to ports that the tests picked."""

import socket
import subprocess
import sys
import time
from contextlib import ExitStack, suppress
from http.server import BaseHTTPRequestHandler, HTTPServer
from itertools import islice
from threading import Event

import cv2
import numpy as np
import pytest

from rigcal.config.rig import read_rig
from rigcal.errors import InputError, RigcalWarning
from rigcal.models.optics.models import make_camera
from rigcal.recording.recording import open_recording
from rigcal.sensors.bags.bag import open_bag
from rigcal.sensors.link import Link
from rigcal.sensors.velodyne.loss import PacketCounter
from rigcal.simulation.recording_packets import SimulatedVelodyne
from rigcal.workflows.read_scans import read_scans
from rigcal.workflows.record import record
from tests.sources.helpers import MIDNIGHT, off_the_walls, room, running, wait_until, write_rig

LOOPBACK = "127.0.0.1"


def free_ports(count):
    with ExitStack() as opened:
        sockets = [opened.enter_context(socket.socket(type=socket.SOCK_DGRAM)) for _ in range(count)]
        for own in sockets:
            own.bind((LOOPBACK, 0))
        return [own.getsockname()[1] for own in sockets]


@pytest.fixture
def velodyne():
    """The keys of a LiDAR that sends three turns over and over."""
    ports = dict(zip((2368, 8308), free_ports(2), strict=True))
    packets = list(SimulatedVelodyne(epoch=MIDNIGHT + 9).packets(MIDNIGHT + 9, 0.3, room))

    def replay(stop):
        with socket.socket(type=socket.SOCK_DGRAM) as sender:
            while not stop.is_set():
                for packet in packets:
                    sender.sendto(packet.payload, (LOOPBACK, ports[packet.port]))
                    time.sleep(0.001)

    with running(replay):
        yield {"data": f"udp://{LOOPBACK}:{ports[2368]}", "options": {"position_port": ports[8308]}}


@pytest.fixture
def camera():
    """The keys of a network camera that sends a grey picture."""
    frame = cv2.imencode(".jpg", np.full((48, 64, 3), 120, np.uint8))[1].tobytes()

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            self.wfile.write(b"HTTP/1.0 200 OK\r\nContent-Type: multipart/x-mixed-replace; boundary=cut\r\n\r\n")
            with suppress(OSError):
                while True:
                    self.wfile.write(
                        b"--cut\r\nContent-Type: image/jpeg\r\nContent-Length: %d\r\n\r\n%b\r\n" % (len(frame), frame)
                    )
                    time.sleep(0.03)

    def serve(stop):
        while not stop.is_set():
            server.handle_request()

    with HTTPServer((LOOPBACK, 0), Handler) as server:
        server.timeout = 0.05
        with running(serve):
            yield {"data": f"http://{LOOPBACK}:{server.server_port}/video"}


def has_enough(folder):
    pcap = folder / "lidar.pcap"
    return pcap.exists() and pcap.stat().st_size > 400_000 and len(list(folder.glob("front/0*.png"))) > 9


def check_recording(folder):
    recording = open_recording(read_rig(folder / "rig.yaml"))
    assert recording.clocks["lidar"].lock[0] == "locked"
    assert off_the_walls(recording.scan("lidar", 1).points).max() < 0.002
    images = [image for _, image in recording.cameras["front"].stream()]
    assert len(images) == len(recording.samples["front"]) > 9
    assert np.abs(images[-1].astype(int) - 120).max() <= 2
    assert np.isfinite(recording.times["front"]).all()


def test_read_scans_streams_a_live_velodyne(velodyne):
    scans = list(islice(read_scans(velodyne["data"], options=velodyne["options"]), 3))
    assert max(map(len, scans)) > 20_000
    assert off_the_walls(scans[-1].points).max() < 0.002
    assert abs(scans[-1].time[0] - time.time()) < 30


def test_a_recording_runs_as_a_rig_and_is_never_written_over(velodyne, camera, tmp_path):
    camera |= {"intrinsics": "front.yaml", "guess": {"rpy_deg": [-90, 0, -90]}}
    rig, folder, stop = write_rig(tmp_path, lidar=velodyne, front=camera), tmp_path / "out", Event()
    rig.path.write_text(rig.path.read_text() + "target: {type: chessboard, inner_corners: [7, 5], square: 0.1}")
    with running(lambda _: (wait_until(lambda: has_enough(folder)), stop.set())):
        result = record(rig.path, folder, stop=stop)
    assert result.samples["lidar"] >= 4
    recorded = read_rig(result.rig)
    assert (recorded.target[0].square, recorded.cameras["front"].intrinsics) == (0.1, tmp_path / "front.yaml")
    check_recording(folder)
    with pytest.raises(InputError, match="already there"):
        record(rig.path, folder, seconds=0.1)


def test_a_recording_from_a_mapping_keeps_its_camera(velodyne, camera, tmp_path):
    lens, stop = make_camera("standard", (64, 48), 50, 51, 32, 24, [0.1, 0, 0, 0, 0]), Event()
    sensors = {"lidar": {"type": "lidar", **velodyne}, "front": {"type": "camera", **camera, "intrinsics": lens}}
    with running(lambda _: (wait_until(lambda: has_enough(tmp_path)), stop.set())):
        result = record({"sensors": sensors}, tmp_path, stop=stop)
    written = read_rig(result.rig).cameras["front"].intrinsics
    assert (written.fy, written.distortion[0], written.image_size) == (51, 0.1, (64, 48))


@pytest.mark.slow
def test_a_killed_recording_stays_readable(velodyne, camera, tmp_path):
    rig, folder = write_rig(tmp_path, lidar=velodyne, front=camera), tmp_path / "out"
    with subprocess.Popen([sys.executable, "-m", "rigcal", "record", rig.path, "-o", folder]) as process:
        wait_until(lambda: has_enough(folder) or process.poll() is not None)
        process.kill()
    check_recording(folder)


def test_a_silent_sensor_is_an_error_that_leaves_nothing(cli, tmp_path):
    data, position = free_ports(2)
    rig = write_rig(tmp_path, lidar={"data": f"udp://{LOOPBACK}:{data}", "options": {"position_port": position}})
    result = cli("record", rig.path, "-o", tmp_path / "out", "--seconds", 0.1)
    assert (result.exit_code, list((tmp_path / "out").iterdir())) == (2, [])
    assert "nothing arrived from 'lidar'" in result.output
    assert "rigcal record" in cli("sync", rig.path, "-o", tmp_path / "out").output


@pytest.mark.parametrize("share", [0, 0.2, 0.6])
def test_lost_packets_are_counted_through_reordering_and_a_clock_that_is_set(share):
    rng, link = np.random.default_rng(0), Link()
    kept = np.flatnonzero(rng.random(5000) >= share)
    kept[[100, 101]] = kept[[101, 100]]
    for number in kept.tolist():
        link.count_by_stamp(round(number * 1327.1) * 1e-6 + 1800 * (number > 3000), number * 1327.1e-6)
    assert link.lost == pytest.approx(np.ptp(kept) + 1 - len(kept), abs=5 * bool(share))


@pytest.mark.parametrize("model", ["vlp16", "vlp32", "vls128"])
def test_real_packets_show_no_loss_though_the_vlp32_sends_half_of_each_turn(model, data):
    (messages,) = open_bag(next((data / "velo-nebula-ros2" / model).rglob("*.db3"))).topics.values()
    packets = [packet.data.tobytes() for _, scan in messages.readable() for packet in scan.packets]
    for dropped in (range(0), range(20, 65)):
        link = Link()
        counter = PacketCounter(link)
        for number, packet in enumerate(packets):
            if number not in dropped:
                counter.count(packet, 0)
        assert link.lost == len(dropped)


def test_a_recording_reports_the_packets_that_never_came(tmp_path):
    data, position = free_ports(2)
    rig = write_rig(tmp_path, lidar={"data": f"udp://{LOOPBACK}:{data}", "options": {"position_port": position}})
    packets = [one for one in SimulatedVelodyne(epoch=MIDNIGHT).packets(MIDNIGHT, 0.6, room) if one.port == 2368]
    stop = Event()

    def send(_):
        with socket.socket(type=socket.SOCK_DGRAM) as sender:
            while not (tmp_path / "out" / "lidar.pcap").exists():
                time.sleep(0.01)
            for number, packet in enumerate(packets):
                if number % 5:
                    sender.sendto(packet.payload, (LOOPBACK, data))
                time.sleep(0.002)
        stop.set()

    with running(send), pytest.warns(RigcalWarning, match=r"lidar: \d+ of \d+ packets \(\d\d.\d%\) were lost"):
        result = record(rig.path, tmp_path / "out", stop=stop)
    assert result.lost["lidar"] == pytest.approx(0.2, abs=0.02)


def test_a_port_that_is_taken(tmp_path):
    with socket.socket(type=socket.SOCK_DGRAM) as holder:
        holder.bind((LOOPBACK, 0))
        rig = write_rig(tmp_path, lidar={"data": f"udp://{LOOPBACK}:{holder.getsockname()[1]}"})
        with pytest.raises(InputError, match="cannot listen"):
            record(rig.path, tmp_path / "out")
