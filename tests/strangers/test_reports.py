import os
import re
import shutil
import subprocess

import cv2
import numpy as np
import pytest

import rigcal
from rigcal.report.overlays import overlay_picture
from rigcal.report.page import Page, Section
from rigcal.report.render import write_report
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
    assert re.findall(r"<h[23][^>]*>(.*?)<", page)[:3] == ["Verdict: good", "What to do next", "Frame tree"]
    addresses = re.findall(r'(?:src|href)="([^"]{0,5})', page)
    assert len(addresses) > 8
    assert all(address.startswith(("data:", "#")) for address in addresses)
    assert not re.search(r"<script|@import|url\(", page)

    browse("--window-size=1200,800", f"--screenshot={tmp_path / 'top.png'}")
    pale_green = (np.abs(cv2.imread(str(tmp_path / "top.png"))[:300].astype(int) - (238, 247, 234)) < 3).all(axis=2)
    assert pale_green.mean() > 0.3


def test_two_hundred_views_of_two_cameras_stay_under_twenty_megabytes(tmp_path):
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
