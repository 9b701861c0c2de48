import os
import re
import shutil
import subprocess
from xml.etree import ElementTree

import cv2
import numpy as np
import pytest

import rigcal
from rigcal.report.board_stack import BoardStack, grid_around, stack_picture
from rigcal.report.dot_plots import dot_plots
from rigcal.report.edge_crops import crop_centres, crop_pictures, outline_weights
from rigcal.report.number_names import axis_names, changes_table
from rigcal.report.overlays import overlay_picture
from rigcal.report.page import Flip, Page, Section, Table
from rigcal.report.pictures import photo_picture
from rigcal.report.render import write_report
from rigcal.report.rig_scene import rig_scene
from tests.rig.helpers import record

QUIET = "--headless --disable-gpu --disable-quic --no-first-run"
QUIET += " --disable-background-networking --disable-component-update --disable-sync"


@pytest.mark.slow
def test_a_browser_shows_the_verdict_first_and_loads_nothing(tmp_path):
    if not (browser := shutil.which("chromium")):
        pytest.skip("chromium is not installed")
    rigcal.calibrate(record(tmp_path, views=8)[1], tmp_path)
    flags = [
        *QUIET.split(),
        f"--user-data-dir={tmp_path / 'profile'}",
        *(["--no-sandbox"] if os.geteuid() == 0 else []),
    ]

    def browse(*more):
        command = [browser, *flags, *more, (tmp_path / "report.html").as_uri()]
        return subprocess.run(command, capture_output=True, text=True, check=True, timeout=120).stdout

    page = browse("--dump-dom")
    assert re.findall(r"<h[23][^>]*>(.*?)<", page)[:3] == ["Verdict: good", "What to do next", "All views on the board"]
    addresses = re.findall(r'(?:src|href)="([^"]{0,5})', page)
    assert len(addresses) > 8
    assert all(address.startswith(("data:", "#")) for address in addresses)
    assert not re.search(r"<script src|@import|url\(", page)
    assert page.index("<img") < page.index("<canvas") < page.index("<table")
    # The script marks the canvas once it has drawn, so the page's policy let it run.
    assert 'data-yaw="' in page

    browse("--window-size=1200,800", f"--screenshot={tmp_path / 'top.png'}")
    pale_green = (np.abs(cv2.imread(str(tmp_path / "top.png"))[:300].astype(int) - (238, 247, 234)) < 3).all(axis=2)
    assert pale_green.mean() > 0.3
    answer = page[page.index('id="answers"') : page.index("<nav")].replace("&nbsp;", " ")
    assert re.search(r"camera in lidar.* m ± [\d.]+ mm.*° ± [\d.]+°.*± [\d.]+ px at 10 m", answer, re.DOTALL)
    assert "<code>rigcal export</code>" in page


@pytest.mark.slow
def test_a_tap_flips_the_crops_on_a_phone(tmp_path):
    playwright = pytest.importorskip("playwright.sync_api")
    if not (browser := shutil.which("chromium")):
        pytest.skip("chromium is not installed")
    states = {label: [photo_picture(np.zeros((360, 360), np.uint8), f"{label} crop")] for label in ("before", "after")}
    verdict = rigcal.Verdict((rigcal.Finding("warning", "any", "`<i>` and " + "a/long/path" * 12),))
    wide = Table([f"heading-{column}" for column in range(20)], [range(20)])
    write_report(Page("Flip", verdict, [Section("Crops", [Flip(states, ""), wide])]), tmp_path)
    with playwright.sync_playwright() as driver:
        chromium = driver.chromium.launch(executable_path=browser, args=QUIET.split()[1:])
        page = chromium.new_page(viewport={"width": 390, "height": 800})
        page.goto((tmp_path / "report.html").as_uri())
        for shown in ("after", "before", "after"):
            assert page.locator("img:visible").get_attribute("alt") == f"{shown} crop"
            page.locator("img:visible").click()
        assert page.locator("code").inner_text() == "<i>"
        assert page.evaluate("document.documentElement.scrollWidth") == 390


def test_a_crop_finds_the_pole_among_leaves_and_shows_half_a_degree():
    camera = rigcal.make_camera("standard", (1200, 400), 700, 700, 600, 200)
    rng = np.random.default_rng(0)
    pole = np.column_stack([np.full(20, 2.0), np.linspace(-0.6, 0.6, 20), np.full(20, 10.0)])
    edges = np.vstack([pole, rng.normal((-4, 0, 12), 0.5, (300, 3))])
    image = cv2.cvtColor(rng.integers(0, 2, (400, 1200), np.uint8) * 200, cv2.COLOR_GRAY2BGR)
    weights = outline_weights(edges, edges + np.array([0.02, 0, 0]))
    (centre,) = crop_centres(image, camera, camera.project(edges), weights, 4)
    assert centre[0] == pytest.approx(740, abs=1)

    def column_of_the_dots(yaw_deg):
        pixels = camera.project(rigcal.Transform.from_rpy((0, np.radians(yaw_deg), 0)).apply(pole))
        (picture,) = crop_pictures(image, camera, [centre], pixels, "")
        crop = cv2.imdecode(np.frombuffer(picture.content, np.uint8), 1).astype(int)
        return np.nonzero(crop[..., 2] - crop[..., 1] > 100)[1].mean()

    assert column_of_the_dots(0.5) - column_of_the_dots(0) > 20


@pytest.mark.parametrize(
    ("forward", "names"),
    [
        ((1, 0.1, 0), ["pitch (about y)", "along the road (x)"]),
        ((0, -1, 0), ["roll (about y)", "across the road (x)"]),
        ((1, 1, 0), ["rotation about y", "along x"]),
    ],
)
def test_rows_are_named_for_the_vehicle_however_the_lidar_is_mounted(forward, names):
    row = {"change": 0.5, "sigma": 0.1, "status": "moved"}
    table = changes_table({"rotation_y_deg": row, "translation_x_mm": row}, axis_names(np.array(forward), is_road=True))
    assert [row[:2] for row in table.rows] == list(zip(names, ["+0.500°", "+0.5 mm"], strict=True))


def test_the_overlays_of_two_hundred_cameras_stay_under_twenty_megabytes(tmp_path):
    """A report has two a camera, however many views there are."""
    rng = np.random.default_rng(0)
    image = cv2.resize(rng.integers(0, 256, (304, 484, 3), np.uint8), (1936, 1216))
    camera, points = (
        rigcal.make_camera("standard", (1936, 1216), 1200, 1200, 968, 608),
        rng.normal((0, 0, 8), 3, (30_000, 3)),
    )
    picture = overlay_picture(image, camera, points, points[:30], "grain, which compresses worst", among=400)
    write_report(Page("Many views", rigcal.Verdict(), [Section("Scans over images", [picture] * 400)]), tmp_path)
    # Tables and plots take under 3 MB more.
    assert (tmp_path / "report.html").stat().st_size < 17e6
    assert cv2.imdecode(np.frombuffer(picture.content, np.uint8), 0).shape[1] >= 240


def test_three_millimetres_show_in_the_stack():
    outline = np.array([0, 0, 0, 1.0, 0.7])
    grid = grid_around(outline)
    left = np.column_stack([np.full(20, -0.5), np.linspace(-0.3, 0.3, 20)])

    def row_of_the_ends(outside):
        edges = left - (outside, 0)
        stack = BoardStack(grid, outline, np.ones(2 * grid.counts[::-1] + 1), edges, np.ones(20), edges)
        picture = cv2.imdecode(np.frombuffer(stack_picture(stack, "").content, np.uint8), 1)[:, :580].astype(int)
        return np.nonzero(picture[..., 2] - picture[..., 0] > 120)[0].mean()

    assert row_of_the_ends(0.004) - row_of_the_ends(0.007) == pytest.approx(6, abs=1)


def test_long_tables_fold_away_and_names_stay_text(tmp_path):
    name = '</script><b a="&">'
    tree = rigcal.FrameTree("lidar", {name: rigcal.Joint("lidar", rigcal.Transform())})
    plot = dot_plots([name], {"error": {name: {name: 1.0}}}, "")
    blocks = [
        Table(["a"], [[1]] * 3),
        Table(["a"], [[1]] * 30),
        rig_scene(tree, {}, np.zeros((0, 3)), np.zeros((0, 3))),
    ]
    write_report(Page("Tables", rigcal.Verdict(), [Section("All", blocks)]), tmp_path)
    page = (tmp_path / "report.html").read_text()
    assert (page.count("<details"), page.count("</script>"), page.count("<b a=")) == (1, 1, 0)
    assert name[-14:] in "".join(ElementTree.fromstring(plot.content).itertext())


@pytest.mark.slow
def test_the_console_ends_with_the_verdict_the_sensors_and_the_next_step(tmp_path, cli):
    path = record(tmp_path, views=12)[1]
    verdict, lidar, camera, advice = cli("calibrate", path, "-o", tmp_path).stdout.splitlines()[-4:]
    assert verdict == "Verdict: good"
    assert lidar.startswith("  lidar: the root")
    assert re.match(r"  camera: in lidar at .* m \+- [\d.]+ mm; rpy .* \+- [\d.]+ deg", camera)
    assert advice.startswith("Next: Hand it to your stack")
    assert "Nothing casts doubt" in cli("calibrate", path, "-o", tmp_path, "--verbose").output
