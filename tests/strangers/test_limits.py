import os
import resource
import signal
import struct
import subprocess
import sys
import zlib

import pytest

import rigcal
from rigcal.files.atomic import replacing
from tests.strangers.test_saved_files import RELEASED

LIDAR = b"sensors: {lidar: {type: lidar, data: 1.%b}}\nbase_link: {}\n"
CAMERA = b"target: {type: chessboard, inner_corners: [7, 5], square: 0.1}\nsensors: {c: {type: camera, data: 1.png}}\n"
ALIASES = b"a0: &a0 [1, 1]\n" + b"".join(b"a%d: &a%d [*a%d, *a%d]\n" % (n + 1, n + 1, n, n) for n in range(60))
PCD = b"FIELDS x y z\nSIZE 4 4 4\nTYPE F F F\nCOUNT 1 1 1\nWIDTH 4000000000\nHEIGHT 1\nPOINTS 4000000000\nDATA binary\n"
PLY = b"ply\nformat binary_little_endian 1.0\nelement vertex 4000000000\n"
PLY += b"property float x\nproperty float y\nproperty float z\nend_header\n"


def png_chunk(content):
    return struct.pack(">I", len(content) - 4) + content + struct.pack(">I", zlib.crc32(content))


PNG = (
    b"\x89PNG\r\n\x1a\n"
    + png_chunk(b"IHDR" + struct.pack(">IIBBBBB", 60000, 60000, 8, 2, 0, 0, 0))
    + png_chunk(b"IDAT")
)


def run_capped(arguments, limits):
    def cap():
        for kind, most in limits.items():
            resource.setrlimit(kind, (most, most))

    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1", "MALLOC_ARENA_MAX": "1", "PYTHONDONTWRITEBYTECODE": "1"}
    command = [sys.executable, "-m", "rigcal", *map(str, arguments)]
    return subprocess.run(command, preexec_fn=cap, env=environment, capture_output=True, text=True, check=False)


@pytest.mark.parametrize(
    "files",
    [
        {"rig.yaml": ALIASES},
        {"rig.yaml": b"a: " + b"[" * 100_000},
        {"rig.yaml": LIDAR % b"pcd", "1.pcd": PCD},
        {"rig.yaml": LIDAR % b"ply", "1.ply": PLY},
        {"rig.yaml": CAMERA, "1.png": PNG},
    ],
    ids=["aliases", "nesting", "pcd", "ply", "png"],
)
@pytest.mark.slow
def test_past_a_limit_the_refusal_needs_little_memory_and_time(tmp_path, files):
    for name, content in files.items():
        (tmp_path / name).write_bytes(content)
    limits = {resource.RLIMIT_DATA: 1 << 30, resource.RLIMIT_CPU: 20}
    done = run_capped(["calibrate", tmp_path / "rig.yaml", "-o", tmp_path], limits)
    assert done.returncode == 2, done.stderr
    assert "limit" in done.stderr
    assert list(files)[-1] in done.stderr


def test_a_full_disk_leaves_the_earlier_result(tmp_path):
    path = tmp_path / "calibration.yaml"
    path.write_text("earlier")
    done = run_capped(["import", RELEASED / "calibration-format-1.yaml", "-o", path], {resource.RLIMIT_FSIZE: 100})
    assert done.returncode == 2, done.stderr
    assert "has room" in done.stderr
    assert [file.read_text() for file in tmp_path.iterdir()] == ["earlier"]


def test_a_kill_while_writing_leaves_the_earlier_result(tmp_path):
    path = tmp_path / "calibration.yaml"
    path.write_text("earlier")
    script = "import os, sys, rigcal; os.fsync = lambda _: os.kill(os.getpid(), 9); "
    script += "rigcal.load(sys.argv[1]).save(sys.argv[2])"
    done = subprocess.run([sys.executable, "-c", script, RELEASED / "calibration-format-1.yaml", path], check=False)
    assert done.returncode == -signal.SIGKILL
    assert [file.read_text() for file in tmp_path.glob("*.yaml")] == ["earlier"]


def test_ctrl_c_while_writing_leaves_the_earlier_result(tmp_path, cli, monkeypatch):
    path = tmp_path / "calibration.yaml"
    path.write_text("earlier")
    monkeypatch.setattr(os, "fsync", lambda _: signal.raise_signal(signal.SIGINT))
    outcome = cli("import", RELEASED / "calibration-format-1.yaml", "-o", path)
    assert outcome.exit_code == 130
    assert [file.read_text() for file in tmp_path.iterdir()] == ["earlier"]


def test_an_output_folder_that_is_a_file_is_named(tmp_path):
    (tmp_path / "out").write_text("mine")
    with pytest.raises(rigcal.InputError, match="cannot be written"), replacing(tmp_path / "out" / "report.html"):
        pass
