import os
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
import typer.main

from rigcal.cli.app import app
from tests.rig.helpers import record

ROOT = Path(__file__).parents[2]


@pytest.mark.slow
def test_the_wheel_calibrates_outside_the_checkout(tmp_path):
    subprocess.run([sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path], cwd=ROOT, check=True)
    site = tmp_path / "site"
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(site)
    assert (site / "rigcal" / "py.typed").exists()
    record(tmp_path, views=6)
    script = "import rigcal; rigcal.calibrate('rig.yaml', 'out'); print(rigcal.__file__)"
    environment = os.environ | {"PYTHONPATH": str(site)}
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.stdout.startswith(str(site)), done.stderr
    assert (tmp_path / "out" / "report.html").exists()


def test_help_waits_for_no_heavy_library():
    script = "import sys, rigcal.cli.program; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.split()
    assert not {"numpy", "cv2", "scipy", "pydantic", "matplotlib"} & set(loaded)


def test_every_commands_help_has_an_example(cli):
    for name in typer.main.get_command(app).commands:
        assert f"Example: rigcal {name}" in " ".join(cli(name, "--help").output.split())


def test_an_opencv_that_fails_to_import_gets_its_cure(tmp_path):
    (tmp_path / "cv2.py").write_text('raise ImportError("libGL.so.1: cannot open shared object file")')
    command = [sys.executable, "-m", "rigcal", "calibrate", "rig.yaml", "-o", tmp_path]
    paths = os.pathsep.join([str(tmp_path), *sys.path])
    outcome = subprocess.run(command, env=os.environ | {"PYTHONPATH": paths}, capture_output=True, text=True)
    assert outcome.returncode == 2
    assert "pip install opencv-contrib-python-headless" in outcome.stderr
    assert "Traceback" not in outcome.stderr
