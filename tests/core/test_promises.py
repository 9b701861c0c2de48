"""What was released keeps working. The files in released/ only ever grow."""

import inspect
import json
from pathlib import Path

import numpy as np
import pytest
import typer.main
import yaml

import rigcal
import rigcal.plugins
from rigcal.cli.app import app
from rigcal.config.rig import read_rig

RELEASED = Path(__file__).parent / "released"


def promised(kind):
    return [
        entry
        for path in sorted(RELEASED.glob("interface*.json"))
        for entry in json.loads(path.read_text())[kind].items()
    ]


def holds(whole, part):
    if isinstance(part, dict):
        return all(key in whole and holds(whole[key], value) for key, value in part.items())
    if isinstance(part, list):
        return len(whole) == len(part) and all(map(holds, whole, part))
    if isinstance(part, str):
        return str(whole).lower().endswith(part.lower())
    return whole == pytest.approx(part, abs=1e-9)


def test_a_calibration_of_format_1_opens_whole(tmp_path):
    path = RELEASED / "calibration-format-1.yaml"
    result = rigcal.load(path)
    point = result.lidar("lidar").correct([[10.53, 0, 0]])
    assert point == pytest.approx(np.array([[10.5, 0, 0]]))
    pixel = result.camera("camera").project(result.transform("camera", "lidar").apply(point))
    assert pixel == pytest.approx(np.array([[640, 400 - 25 * (1 - 0.1 * 0.025**2)]]))
    result.save(tmp_path / "again.yaml")
    assert (tmp_path / "again.yaml").read_text().startswith("format: 1\n")
    assert holds(yaml.safe_load((tmp_path / "again.yaml").read_text()), yaml.safe_load(path.read_text()))


@pytest.mark.parametrize("path", sorted(RELEASED.glob("calibration-format-1-*.yaml")), ids=lambda path: path.name)
def test_later_keys_of_format_1_are_kept(path, tmp_path):
    rigcal.load(path).save(tmp_path / "again.yaml")
    assert holds(yaml.safe_load((tmp_path / "again.yaml").read_text()), yaml.safe_load(path.read_text()))


def test_a_windshield_of_format_1_projects_as_it_did():
    path = RELEASED / "windshield-format-1.yaml"
    result = rigcal.load(path)
    assert result.camera("left").project(result.made_from["points"]) == pytest.approx(
        np.array(result.made_from["pixels"]), abs=1e-4
    )


@pytest.mark.parametrize("path", sorted(RELEASED.glob("rig-format-1*.yaml")), ids=lambda path: path.name)
def test_a_rig_of_format_1_opens_whole(path):
    assert holds(read_rig(path).model_dump(), yaml.safe_load(path.read_text()))


def test_a_later_format_asks_for_an_upgrade(tmp_path):
    (tmp_path / "later.yaml").write_text("format: 2\nnew_key: 1\n")
    with pytest.raises(rigcal.InputError, match="newer rigcal"):
        rigcal.load(tmp_path / "later.yaml")


@pytest.mark.parametrize(("name", "released"), promised("python"))
def test_a_released_call_still_binds(name, released):
    """``released`` lists the arguments: ``name`` is required, ``name=`` is not, and those after ``*`` go by keyword."""
    found = rigcal
    for part in name.split("."):
        found = getattr(found, part)
    ordered, _, keywords = (part.split() for part in released.partition("*"))
    signature = inspect.signature(found)
    assert list(signature.parameters)[: len(ordered)] == [word.rstrip("=") for word in ordered]
    signature.bind(*ordered, **{word.rstrip("="): None for word in keywords})
    signature.bind(**{word: None for word in ordered + keywords if not word.endswith("=")})


@pytest.mark.parametrize(("name", "released"), promised("commands"))
def test_a_released_command_keeps_its_flags(name, released):
    parameters = typer.main.get_command(app).commands[name].params
    assert set(released.split()) <= {flag for one in parameters for flag in one.opts + one.secondary_opts}


def test_every_public_function_and_command_is_listed():
    assert {name for name in rigcal.__all__ if inspect.isfunction(getattr(rigcal, name))} <= dict(
        promised("python")
    ).keys()
    assert typer.main.get_command(app).commands.keys() == dict(promised("commands")).keys()
