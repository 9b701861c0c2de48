import os
import re
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
from hatchling.builders.wheel import WheelBuilder

from rigcal.config.sensors import LidarSpec
from rigcal.errors import InputError
from rigcal.sensors.plugins import open_lidar
from tests.sources.helpers import MIDNIGHT

USE = """
import sys, rigcal
for scan in rigcal.read_scans(sys.argv[1], options={"scale": 2}):
    print(scan.points[0, 0], scan.time[0])
"""


@pytest.mark.slow
def test_the_documented_plugin_installs_and_reads(tmp_path):
    page = (Path(__file__).parents[2] / "docs/plugins.md").read_text()
    blocks = dict(re.findall(r"```(\w+)\n(.*?)```", page, re.DOTALL))
    (tmp_path / "npy_lidar.py").write_text(blocks["python"])
    broken = 'broken = "npy_lidar:Absent"\n'
    (tmp_path / "pyproject.toml").write_text(blocks["toml"] + broken)
    (wheel,) = WheelBuilder(str(tmp_path)).build(directory=str(tmp_path / "dist"), versions=["standard"])
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(tmp_path / "site")
    (tmp_path / "scans").mkdir()
    np.save(tmp_path / f"scans/{MIDNIGHT}.npy", [[1, 2, 3, 0.25]])
    (tmp_path / f"scans/{MIDNIGHT + 1}.npy").write_text("junk")

    environment = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
    run = subprocess.run(
        [sys.executable, "-c", USE, tmp_path / "scans"], env=environment, capture_output=True, text=True
    )
    assert run.stdout.split() == ["2.0", f"{MIDNIGHT}.25"]
    assert "not a NumPy array" in run.stderr
    assert "The plugin 'broken'" in run.stderr


def test_an_unknown_source_or_option_suggests_the_nearest(tmp_path):
    with pytest.raises(InputError, match="Did you mean 'velodyne'"):
        open_lidar(LidarSpec(data=tmp_path, source="velodine"))
    (tmp_path / "a.pcd").touch()
    with pytest.raises(InputError, match="Did you mean 'units'"):
        open_lidar(LidarSpec(data=tmp_path, options={"unit": "mm"}))
