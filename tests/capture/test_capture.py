"""Whole captures: of a replay, and of a bridge on loopback with a browser."""

import re
import shutil
import signal
import subprocess
import sys
from contextlib import ExitStack, contextmanager
from http.client import HTTPConnection
from threading import Event
from types import SimpleNamespace
from urllib.parse import urlsplit

import numpy as np
import pytest
import yaml

import rigcal
from rigcal.config.rig import read_rig
from rigcal.recording.recording import open_recording
from rigcal.sensors.cameras.images import read_image
from rigcal.simulation.recording_bags import camera_info_message, image_message, stamped
from rigcal.simulation.scoring import truth_error
from rigcal.workflows.capture.replay import replay
from rigcal.workflows.capture.server import PageServer
from tests.sources.bridges import sdk_bridge
from tests.sources.helpers import wait_until

AWKWARD = "<img src=x onerror=alert(1)>"


@contextmanager
def capturing(rig, folder):
    command = [sys.executable, "-m", "rigcal", "capture", rig, "-o", folder]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            label, url = process.stdout.readline().split()
            assert (label, urlsplit(url).hostname) == ("Page:", "127.0.0.1")
            yield process, url
        finally:
            process.kill()


def test_every_request_needs_the_key_and_no_file_is_served():
    obeyed = []
    with PageServer("127.0.0.1", 0, ["undo"], obeyed.append) as server:
        address = urlsplit(server.url)

        def status(method, path):
            connection = HTTPConnection(address.hostname, address.port)
            connection.request(method, path)
            with connection.getresponse() as response:
                return response.status

        for query in ("", "?key=", "?key=%C3%A9", f"?{address.query[:-1]}"):
            asked = [("GET", "/"), ("GET", "/state"), ("GET", "/report"), ("POST", "/undo"), ("GET", "/none")]
            assert {status(method, path + query) for method, path in asked} == {403}
        for path in ("/live.js", "/rig.yaml", "/../pyproject.toml", "/report", "/undo"):
            assert status("GET", f"{path}?{address.query}") == 404
        assert obeyed == []
        assert (status("GET", f"/?{address.query}"), status("POST", f"/undo?{address.query}")) == (200, 204)
        assert obeyed == ["undo"]
        with pytest.raises(rigcal.InputError, match="Cannot serve the page"):
            PageServer("127.0.0.1", address.port, [], obeyed.append)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda rig: rig.pop("target"), "needs a camera and a `target`"),
        (lambda rig: rig["sensors"]["lidar"].update(data="ws://127.0.0.1:1"), "'camera' is a recording"),
    ],
)
def test_rigs_that_cannot_be_captured(change, message, recorded, cli, tmp_path):
    rig = yaml.safe_load(recorded.rig.read_text())
    rig["sensors"]["camera"]["data"] = str(recorded.rig.with_name("camera"))
    change(rig)
    (tmp_path / "rig.yaml").write_text(yaml.safe_dump(rig))
    result = cli("capture", tmp_path / "rig.yaml", "-o", tmp_path / "out")
    assert (result.exit_code, message in result.output, (tmp_path / "out").exists()) == (2, True, False)


@pytest.mark.slow
def test_a_replay_that_is_killed_carries_on_and_ends_as_calibrate_does(recorded, tmp_path):
    with capturing(recorded.rig, tmp_path):
        wait_until(lambda: (tmp_path / "lidar" / "002.pcd").exists())
    first = (tmp_path / "camera" / "001.png").stat().st_mtime_ns
    calibration = rigcal.capture(recorded.rig, tmp_path)
    assert (tmp_path / "camera" / "001.png").stat().st_mtime_ns == first
    assert len(list(tmp_path.glob("camera/*.png"))) == len(list(tmp_path.glob("lidar/*.pcd"))) == 7
    again = rigcal.calibrate(tmp_path / "rig.yaml")
    assert calibration.transform("camera", "lidar").matrix == pytest.approx(again.transform("camera", "lidar").matrix)
    assert truth_error(recorded.truth.rig, calibration, "camera", "lidar").pixels < 1


def test_a_continuous_recording_is_replayed_in_the_order_of_its_times():
    images = [np.full((20, 20), index, np.uint8) for index in range(12)]
    times = 1.7e9 + 0.02 * np.arange(12)
    sensors = {
        "camera": {"type": "camera", "data": images, "timestamps": times},
        "lidar": {"type": "lidar", "data": [np.ones((9, 3))] * 2, "timestamps": times[[2, 7]] + 0.01},
    }
    published = []
    feeds = {name: SimpleNamespace(publish=lambda read, portable: published.append(read())) for name in sensors}
    replay(open_recording(read_rig({"sensors": sensors})), feeds, Event(), lambda _: False)
    order = [one[0, 0] if isinstance(one, np.ndarray) else "scan" for one in published]
    assert order == [0, 1, 2, "scan", 3, 4, 5, 6, 7, "scan", 8, 9, 10, 11]


@pytest.mark.slow
def test_ctrl_c_ends_it_with_what_calibrate_says(recorded, tmp_path):
    with capturing(recorded.rig, tmp_path) as (process, _):
        wait_until(lambda: (tmp_path / "lidar" / "001.pcd").exists())
        process.send_signal(signal.SIGINT)
        assert process.wait(60) == 3
    assert (tmp_path / "report.html").exists()


class Car:
    """Publishes one of the recorded views, as a ROS 2 camera and LiDAR would."""

    def __init__(self, recorded):
        self.view, self._truth = 0, recorded.truth
        self._images = [read_image(path)[..., 1] for path in sorted(recorded.rig.parent.glob("camera/*"))]

    def messages(self, now):
        view, lens = self.view, self._truth.rig.cameras["camera"].lens.intrinsics
        scan = self._truth.views[view].scans["lidar"]
        values = np.column_stack([scan.points, scan.intensity]).astype("<f4")
        names = ("x", "y", "z", "intensity")
        fields = [{"name": name, "offset": 4 * at, "datatype": 7, "count": 1} for at, name in enumerate(names)]
        layout = {"height": 1, "width": len(values), "point_step": 16, "fields": fields}
        matrix = np.array([lens["fx"], 0, lens["cx"], 0, lens["fy"], lens["cy"], 0, 0, 1])
        return [
            image_message("/front/image_raw", now, self._images[view]),
            camera_info_message("/front/camera_info", now, (640, 400), matrix, lens["distortion"]),
            stamped("/points", "sensor_msgs/PointCloud2", now, data=values.view("u1").ravel(), **layout),
        ]


@pytest.fixture
def browser():
    playwright = pytest.importorskip("playwright.sync_api", reason="playwright is not installed")
    installed = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    with playwright.sync_playwright() as driver:
        try:
            launched = driver.chromium.launch(executable_path=installed)
        except playwright.Error:
            pytest.skip("no browser starts: install chromium, or run `playwright install chromium`")
        playwright.expect.set_options(timeout=90_000)
        yield launched
        launched.close()


@pytest.mark.slow
def test_a_phone_and_a_laptop_go_from_the_first_view_to_the_report(browser, recorded, tmp_path):
    from playwright.sync_api import expect

    car, folder, errors, requests = Car(recorded), tmp_path / "out", [], []

    def open_page(width, height):
        page = browser.new_page(viewport={"width": width, "height": height})
        page.on("pageerror", errors.append)
        page.on("request", lambda request: requests.append(request.url))
        page.add_init_script("window.tones = 0; OscillatorNode.prototype.start = () => window.tones++")
        page.add_init_script("OscillatorNode.prototype.stop = () => {}")
        page.goto(url)
        return page

    def look_at(page, name):
        page.screenshot(path=tmp_path / f"{name}-{page.viewport_size['width']}.png")
        assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")

    with ExitStack() as bridge, ExitStack() as stack:
        address = bridge.enter_context(sdk_bridge(car.messages, period=0.15))
        sensors = {AWKWARD: {"type": "camera", "data": address}, "lidar": {"type": "lidar", "data": address}}
        rig = {"target": recorded.truth.boards[0].target, "sensors": sensors}
        (tmp_path / "live.yaml").write_text(yaml.safe_dump(rig))
        process, url = stack.enter_context(capturing(tmp_path / "live.yaml", folder))
        pages = phone, laptop = open_page(390, 844), open_page(1366, 768)
        for page in pages:
            expect(page.locator("#views")).to_have_text("1")
            expect(page.locator("figcaption")).to_contain_text(f"{AWKWARD} · lidar: ")
            expect(page.locator(".target").first).to_have_attribute("points", re.compile(r"\d"))
            expect(page.locator("#finish")).to_be_in_viewport(ratio=1)
            look_at(page, "first")

        phone.get_by_text("Undo last").click()
        expect(laptop.locator("#headline")).to_have_text("Undone")
        bridge.close()
        expect(laptop.locator("#problems")).to_contain_text("lidar: ws://127.0.0.1")
        expect(phone.locator("#headline")).to_have_text("No image")
        car.view, tones = 1, phone.evaluate("tones")
        bridge.enter_context(sdk_bridge(car.messages, port=urlsplit(address).port, period=0.15))
        for count, car.view in enumerate((1, 2, 3, 4, 5, 6, 0), 1):
            expect(phone.locator("#views")).to_have_text(str(count))
        assert phone.evaluate("tones") > tones
        for page in pages:
            expect(page.locator("#near")).to_contain_text(".")
            look_at(page, "solved")

        laptop.locator("#finish").click()
        for page in pages:
            expect(page.frame_locator("#report").locator("#verdict")).to_contain_text("good")
            look_at(page, "report")
        assert process.wait(60) == 0
    assert errors == []
    assert all(request.startswith((url.partition("?")[0], "data:")) for request in requests)
    assert rigcal.load(folder / "calibration.yaml").made_from["sensors"][AWKWARD]["intrinsics"] == "given"
