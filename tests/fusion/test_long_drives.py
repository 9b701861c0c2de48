import shutil
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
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

SCANS = 32


def contents(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def await_clouds(folder, count):
    deadline = time.monotonic() + 120
    while len(list(folder.glob("*.ply"))) < count:
        assert time.monotonic() < deadline
        time.sleep(0.005)


@pytest.fixture
def long_drive(drive):
    lengthen(drive[0].parent, SCANS, 1.7e9)
    return drive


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
    rig, calibration, out = long_drive
    colorize(rig, calibration, tmp_path / "whole")
    with subprocess.Popen([sys.executable, "-m", "rigcal", "colorize", rig, calibration, "-o", out]) as run:
        await_clouds(out, 8)
        run.kill()
    assert all(path.read_bytes() == (tmp_path / "whole" / path.name).read_bytes() for path in out.glob("*.ply"))
    assert 0 < colorize(*long_drive).resumed < SCANS
    assert contents(out) == contents(tmp_path / "whole")


@pytest.mark.slow
def test_a_cluster_that_loses_a_worker_gives_the_local_output(long_drive, tmp_path):
    distributed = pytest.importorskip("distributed")
    rig, calibration, out = long_drive
    colorize(rig, calibration, tmp_path / "local")
    loopback = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with ExitStack() as stack:
        scheduler = stack.enter_context(distributed.LocalCluster(0, scheduler_port=0, processes=True, **loopback))
        address = scheduler.scheduler_address
        command = [
            sys.executable,
            "-m",
            "distributed.cli.dask_worker",
            address,
            "--host",
            "127.0.0.1",
            "--nthreads",
            "1",
        ]
        command += ["--no-nanny", "--no-dashboard", "--dashboard-address", "127.0.0.1:0", "--local-directory", tmp_path]
        workers = [stack.enter_context(subprocess.Popen(command, stderr=subprocess.DEVNULL)) for _ in range(2)]
        for worker in workers:
            stack.callback(worker.kill)
        scheduler.wait_for_workers(2, timeout=120)
        run = stack.enter_context(ThreadPoolExecutor(1)).submit(colorize, *long_drive, scheduler=address)
        await_clouds(out, 8)
        workers[0].kill()
        assert len(list(out.glob("*.ply"))) < SCANS
        assert run.result().scans == SCANS
    assert contents(out) == contents(tmp_path / "local")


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
