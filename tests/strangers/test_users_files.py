"""Nothing of the user's is lost, and a command's outputs change together."""

import errno
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

import rigcal
from rigcal.files.atomic import write_text
from rigcal.files.outputs import keeping_edits, outputs_of
from rigcal.files.ownership import LEDGER
from tests.strangers.test_saved_files import RELEASED

CALIBRATION = RELEASED / "calibration-format-1.yaml"


def contents(folder):
    return {path.name: path.read_text() for path in folder.iterdir() if path.name != LEDGER}


def run(command, folder, text, names=("calibration.yaml", "report.html")):
    with outputs_of(command):
        for name in names:
            write_text(folder / name, text)


def test_an_export_keeps_the_users_file_and_says_so_once(cli, tmp_path):
    (tmp_path / "camera.yaml").write_text("mine")
    first = cli("export", CALIBRATION, "--to", "opencv", "-o", tmp_path)
    assert "camera.yaml.bak" in first.output
    assert (tmp_path / "camera.yaml.bak").read_text() == "mine"
    before = contents(tmp_path)
    assert ".bak" not in cli("export", CALIBRATION, "--to", "opencv", "-o", tmp_path, "--root", "camera").output
    assert contents(tmp_path).keys() == before.keys()


def test_an_import_onto_its_input_keeps_the_input_though_import_wrote_it(cli, tmp_path):
    path = tmp_path / "x.yaml"
    cli("import", CALIBRATION, "-o", path)
    given = path.read_text()
    assert "x.yaml.bak" in cli("import", path, "-o", path, "--root", "camera").output
    assert (tmp_path / "x.yaml.bak").read_text() == given != path.read_text()


def test_an_edit_and_another_commands_file_are_kept_and_no_copy_replaces_a_copy(tmp_path):
    run("calibrate", tmp_path, "first")
    run("calibrate", tmp_path, "second")
    (tmp_path / "calibration.yaml").write_text("edited")
    with pytest.warns(rigcal.RigcalWarning, match="bak"):
        run("sync", tmp_path, "clocks", ["report.html"])
        run("calibrate", tmp_path, "third")
    assert contents(tmp_path) == {
        "calibration.yaml": "third",
        "calibration.yaml.bak": "edited",
        "report.html": "third",
        "report.html.bak": "second",
        "report.html.2.bak": "clocks",
    }


@pytest.mark.parametrize("step", ["fsync", "replace", "link"])
@pytest.mark.parametrize("fault", ["ctrl-c", "full disk"])
@pytest.mark.filterwarnings("ignore::rigcal.RigcalWarning")
def test_whenever_a_run_stops_its_files_are_all_old_or_all_new(tmp_path, monkeypatch, step, fault):
    real, stopped = getattr(os, step), 0
    for failing_call in range(8):
        folder, calls = tmp_path / str(failing_call), iter(range(100))
        run("calibrate", folder, "old")
        (folder / "report.html").write_text("mine")

        def failing(*arguments, calls=calls, failing_call=failing_call, **options):
            if next(calls) == failing_call:
                if fault == "full disk":
                    raise OSError(errno.ENOSPC, "No space left on device")
                signal.raise_signal(signal.SIGINT)
            return real(*arguments, **options)

        with monkeypatch.context() as patch:
            patch.setattr(os, step, failing)
            try:
                run("calibrate", folder, "new")
            except (KeyboardInterrupt, rigcal.InputError):
                stopped += 1
        assert contents(folder) in (
            {"calibration.yaml": "old", "report.html": "mine"},
            {"calibration.yaml": "new", "report.html": "new", "report.html.bak": "mine"},
        )
    # Where a link fails, the file is copied instead.
    assert stopped or (step, fault) == ("link", "full disk")


def test_a_command_that_writes_at_once_keeps_edits_too(tmp_path):
    def rewrite(text):
        with keeping_edits("demo", tmp_path, ["rig.yaml"]):
            write_text(tmp_path / "rig.yaml", text)

    rewrite("first")
    rewrite("second")
    (tmp_path / "rig.yaml").write_text("edited")
    with pytest.warns(rigcal.RigcalWarning, match="bak"):
        rewrite("third")
    assert contents(tmp_path) == {"rig.yaml": "third", "rig.yaml.bak": "edited"}


def test_a_folder_in_the_way_of_one_output_stops_them_all(tmp_path):
    (tmp_path / "report.html").mkdir()
    with pytest.raises(rigcal.InputError, match=r"report\.html: cannot be written"):
        run("calibrate", tmp_path, "new")
    assert [path.name for path in tmp_path.iterdir()] == ["report.html"]


@pytest.mark.parametrize("library", ["difflib", "typer", "numpy"])
def test_ctrl_c_while_a_library_loads_prints_no_traceback(tmp_path, library):
    script = f"""
import runpy, signal, sys
class Interrupting:
    def find_spec(self, name, *_):
        if name == {library!r}:
            try:
                signal.raise_signal(signal.SIGINT)
            except KeyboardInterrupt:
                raise RuntimeError("a library's own error") from None
sys.meta_path.insert(0, Interrupting())
runpy.run_module("rigcal", run_name="__main__")
"""
    command = [sys.executable, "-c", script, "import", CALIBRATION, "-o", tmp_path / "out.yaml"]
    done = subprocess.run(command, capture_output=True, text=True, check=False, cwd=Path(__file__).parents[2])
    assert (done.returncode, done.stderr) == (130, "error: Interrupted.\n")
