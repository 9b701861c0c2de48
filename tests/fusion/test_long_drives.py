import shutil
import signal
import socket
import subprocess
import sys
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from contextlib import ExitStack
from dataclasses import replace

import cv2
import numpy as np
import pytest

from benchmarks.street_truth import lengthen
from rigcal.errors import RigcalWarning
from rigcal.formats.calibration import load
from rigcal.models.lidar import Lidar
from rigcal.workflows import cluster
from rigcal.workflows.batch_folder import batch_folder
from rigcal.workflows.colorize import colorize

SCANS = 8
# Makes a process kill itself just as its fourth cloud is to get its name. It has two threads at most, so by then at
# least two scans have their receipts.
DOOMED = """
import itertools, os, signal, sys

os.cpu_count = lambda: 2
clouds = itertools.count(1)

def die_at_the_fourth(event, arguments):
    if event == "os.rename" and str(arguments[1]).endswith(".ply") and next(clouds) == 4:
        os.kill(os.getpid(), signal.SIGKILL)

sys.addaudithook(die_at_the_fourth)
"""


def contents(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture(scope="module")
def long_drive(recorded, tmp_path_factory):
    """A rig file, its calibration, and what an undisturbed local run writes."""
    folder = shutil.copytree(recorded, tmp_path_factory.mktemp("long") / "car")
    lengthen(folder, SCANS, 1.7e9)
    colorize(folder / "drive.yaml", folder / "calibration.yaml", folder / "whole", map_voxel=0.5)
    return folder / "drive.yaml", folder / "calibration.yaml", contents(folder / "whole")


@pytest.mark.slow
def test_a_second_run_redoes_only_what_is_missing_damaged_or_changed(drive):
    first = colorize(*drive)
    before = contents(drive[2])
    assert (first.resumed, colorize(*drive).resumed) == (0, 3)
    first.files[0].unlink()
    first.files[1].write_bytes(first.files[1].read_bytes()[:-1] + b"\0")
    assert colorize(*drive).resumed == 1
    first.files[1].with_suffix(".ply.bak").unlink()
    assert contents(drive[2]) == before
    images = sorted((drive[0].parent / "drive" / "left").iterdir())
    shutil.copy(images[0], images[2])
    assert colorize(*drive).resumed == 2
    # A scan is also a neighbour of the others.
    last = max((drive[0].parent / "drive" / "lidar").iterdir())
    last.write_bytes(last.read_bytes() + b"\n")
    assert colorize(*drive).resumed == 0


def test_nothing_is_served_from_other_settings_or_another_calibration(drive):
    rig, calibration, out = drive
    rig.write_text(rig.read_text().replace("data: drive/left", "data: drive/left\n    mask: mask.png"))
    mask = np.full((300, 480), 255, np.uint8)
    cv2.imwrite(rig.with_name("mask.png"), mask)
    colorize(*drive)
    replace(load(calibration), lidars={"lidar": Lidar(0.013)}).save(calibration)
    assert colorize(*drive).resumed == 0
    cv2.imwrite(rig.with_name("mask.png"), np.triu(mask))
    assert colorize(*drive).resumed == 0
    poses = rig.parent / "drive" / "poses.csv"
    poses.write_text("\n".join(poses.read_text().splitlines()[::2]))
    assert colorize(*drive).resumed == 0
    assert colorize(rig, calibration, out, occlusion="none").resumed == 0


@pytest.mark.slow
def test_a_killed_run_leaves_whole_files_and_resumes(long_drive, tmp_path):
    rig, calibration, whole = long_drive
    out = tmp_path / "out"
    command = [sys.executable, "-c", f"{DOOMED}\nimport runpy\nrunpy.run_module('rigcal', run_name='__main__')"]
    run = subprocess.run([*command, "colorize", rig, calibration, "-o", out, "--map-voxel", "0.5"], check=False)
    assert run.returncode == -signal.SIGKILL
    assert all(path.read_bytes() == whole[path.relative_to(out)] for path in out.glob("[!.]*.ply"))
    assert 0 < colorize(rig, calibration, out, map_voxel=0.5).resumed < SCANS
    assert contents(out) == whole


@pytest.mark.slow
def test_a_cluster_that_loses_a_worker_gives_the_local_output(long_drive, tmp_path, monkeypatch):
    distributed = pytest.importorskip("distributed")
    rig, calibration, whole = long_drive
    out = tmp_path / "out"
    # However long a busy machine takes to start a worker, the run waits for it.
    monkeypatch.setattr(cluster, "_SECONDS_WITHOUT_WORKERS", 3600)
    monkeypatch.setattr(cluster, "_CONNECT_SECONDS", 3600)
    loopback = {
        "host": "127.0.0.1",
        "protocol": "tcp://",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with ExitStack() as stack:
        background = stack.enter_context(ThreadPoolExecutor(2))
        pool = distributed.LocalCluster(
            n_workers=0, threads_per_worker=1, scheduler_port=0, processes=False, **loopback
        )
        address = stack.enter_context(pool).scheduler_address
        start = "import runpy\nrunpy.run_module('distributed.cli.dask_worker', run_name='__main__')"
        command = [sys.executable, "-c", f"{DOOMED}\n{start}", address, "--host", "127.0.0.1", "--nthreads", "1"]
        command += ["--no-nanny", "--no-dashboard", "--dashboard-address", "127.0.0.1:0", "--local-directory", tmp_path]
        doomed = stack.enter_context(subprocess.Popen(command, stderr=subprocess.DEVNULL))
        stack.callback(doomed.kill)
        run = background.submit(colorize, rig, calibration, out, map_voxel=0.5, scheduler=address)
        wait([run, background.submit(doomed.wait)], return_when=FIRST_COMPLETED)
        assert doomed.returncode == -signal.SIGKILL
        assert 0 < len(list(out.glob("[!.]*.ply"))) < SCANS
        pool.scale(1)
        assert run.result().scans == SCANS
    assert contents(out) == whole


def test_an_address_with_no_scheduler_is_named(drive, cli, monkeypatch):
    monkeypatch.setattr(cluster, "_CONNECT_SECONDS", 0.3)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        result = cli("colorize", *drive[:2], "-o", drive[2], "--scheduler", f"127.0.0.1:{closed.getsockname()[1]}")
    assert result.exit_code == 2
    assert "no Dask scheduler answers" in result.output


def test_a_reused_folder_keeps_nothing_stale_and_nothing_of_the_users_is_lost(drive):
    rig, _, out = drive
    first = colorize(*drive, map_voxel=0.5)
    (out / "notes.ply").write_text("mine")
    first.files[0].write_text("edited")
    max((rig.parent / "drive" / "lidar").iterdir()).unlink()
    with pytest.warns(RigcalWarning) as warned:
        second = colorize(*drive)
    assert {*out.glob("*.ply")} == {*second.files, out / "notes.ply"}
    assert {path.name for path in (out / "earlier").iterdir()} == {"map.ply", first.files[2].name}
    assert first.files[0].with_suffix(".ply.bak").read_text() == "edited"
    assert all(word in " ".join(str(one.message) for one in warned) for word in ("map.ply", ".ply.bak"))


def test_two_runs_cannot_share_a_folder(drive, cli):
    with batch_folder(drive[2], "colorize"):
        refused = cli("colorize", *drive[:2], "-o", drive[2])
    assert (refused.exit_code, list(drive[2].glob("*.ply"))) == (2, [])
    assert "another run" in refused.output
    assert colorize(*drive).scans == 3
