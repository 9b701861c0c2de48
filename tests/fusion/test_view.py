import shutil
import subprocess
import sys

import cv2
import numpy as np
import pytest

from benchmarks.street_truth import read_cloud
from rigcal.formats.clouds.colours import read_coloured


@pytest.mark.parametrize("kind", ["ply", "pcd", "laz"])
def test_colours_are_read_back(coloured, kind):
    points, rgb, _ = read_cloud(coloured["ply"])
    read = read_coloured(coloured[kind])
    np.testing.assert_allclose(read[0], points, atol=1e-4)
    np.testing.assert_array_equal(read[1], rgb)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux names its display")
def test_no_display_gives_a_clear_message(drive, cli, monkeypatch):
    for name in ("DISPLAY", "WAYLAND_DISPLAY"):
        monkeypatch.delenv(name, raising=False)
    result = cli("view", drive[1])
    assert result.exit_code == 2
    assert "no display" in result.output


def test_a_folder_without_clouds_is_named(cli, tmp_path):
    result = cli("view", tmp_path)
    assert result.exit_code == 2
    assert "found no cloud" in result.output


@pytest.mark.skipif(not shutil.which("xvfb-run"), reason="needs Xvfb")
@pytest.mark.slow
def test_the_window_shows_the_cloud_in_colour(drive, coloured, tmp_path):
    command = ["xvfb-run", "-a", "-s", "-screen 0 1400x900x24", sys.executable, "-m", "rigcal", "view"]
    command += [coloured["ply"].parent, "--calibration", drive[1], "--screenshot", tmp_path / "view.png"]
    run = subprocess.run(command, capture_output=True, text=True, check=False)
    if "did not load" in run.stderr or "has OpenGL" in run.stderr:
        pytest.skip("needs OpenGL")
    assert run.returncode == 0, run.stderr
    blue, green, red = cv2.imread(tmp_path / "view.png").astype(int).transpose(2, 0, 1)
    assert ((green > red + 20) & (green > blue + 20)).sum() > 200, "the trees are missing"
