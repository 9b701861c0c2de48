"""The manual's examples run, in the folder that the demo writes."""

import re
import shlex
import warnings
from pathlib import Path

import pytest
import yaml

import rigcal
from rigcal.config.rig import read_rig

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"^```(\w+)\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize("path", sorted((ROOT / "configs").glob("*.yaml")), ids=lambda path: path.name)
def test_the_example_rigs_load(path):
    assert read_rig(path).sensors.keys() == yaml.safe_load(path.read_text())["sensors"].keys()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_yaml_examples_load_and_links_lead_somewhere(page, tmp_path):
    path = tmp_path / "example.yaml"
    for content in (yaml.safe_load(text) for kind, text in blocks(page) if kind == "yaml"):
        is_calibration = "format" in content and "sensors" not in content
        path.write_text(
            yaml.safe_dump(
                content if is_calibration else {"sensors": {"lidar": {"type": "lidar", "data": "."}}} | content
            )
        )
        (rigcal.load if is_calibration else read_rig)(path)
    for link in re.findall(r"\]\(([^)#]+)[^)]*\)", page.read_text()):
        assert (page.parent / link).exists(), link


def test_the_readme_lists_every_page_and_the_api_page_every_name():
    assert all(f"docs/{page.name}" in PAGES[0].read_text() for page in PAGES[1:])
    reference = (ROOT / "docs" / "python.md").read_text()
    assert [name for name in rigcal.__all__ if f"`{name}" not in reference] == []


@pytest.mark.slow
def test_the_demo_is_close_to_the_truth_and_the_examples_run_in_its_folder(cli, tmp_path, monkeypatch):
    """One test, as the demo is the slow part of both."""
    result = cli("demo", "-o", tmp_path)
    assert result.exit_code == 0, result.output
    errors = [float(pixels) for pixels in re.findall(r"([\d.]+) px RMS for points", result.output)]
    assert len(errors) == 2
    assert max(errors) < 0.7
    for name in ("rig.yaml", "calibration.yaml", "report.html", "report.json", "demo.jpg", "coloured/map.ply"):
        assert (tmp_path / name).stat().st_size
    scans = {scan.stem for scan in (tmp_path / "drive" / "lidar").iterdir()}
    assert {cloud.stem for cloud in (tmp_path / "coloured").glob("*.ply")} == {*scans, "map"}

    monkeypatch.chdir(tmp_path)
    for page in PAGES:
        for kind, text in blocks(page):
            if kind == "python":
                with warnings.catch_warnings(action="ignore", category=rigcal.RigcalWarning):
                    exec(compile(text, page.name, "exec"), {"__name__": "example"})
            for line in text.splitlines() if kind == "sh" else ():
                if line.startswith("rigcal "):
                    outcome = cli(*shlex.split(line, comments=True)[1:])
                    assert outcome.exit_code == 0, f"{page.name}: {line}\n{outcome.output}"
