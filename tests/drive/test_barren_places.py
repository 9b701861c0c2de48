"""Where a recording cannot show the answer, there is none."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

import rigcal
from benchmarks.town_cases import town_car, truth_of
from rigcal.geometry.transform import Transform
from rigcal.simulation.motion import Drive
from rigcal.simulation.scene import Scene
from rigcal.simulation.shapes import Box, Ground, placed
from rigcal.simulation.streets import road_paint
from rigcal.simulation.town_drives import Flaws, write_town_drive

FIELD = [Ground(Transform(), road_paint)]
WALLS = [Box(placed(0, side * 5.5, 3), road_paint, (900, 1, 6)) for side in (-1, 1)]
TUNNEL = [*FIELD, *WALLS, Box(placed(0, 0, 6), (0.5, 0.5, 0.5), (900, 12, 1))]


def record(folder, shapes, scans):
    car = town_car(np.random.default_rng(0), size=(480, 300))
    place = SimpleNamespace(drive=Drive(speed=10, start_time=1.75e9), scene=lambda time: Scene(shapes))
    return write_town_drive(car, place, folder, scans, Flaws()), truth_of(car)


@pytest.mark.slow
@pytest.mark.parametrize("shapes", [FIELD, TUNNEL], ids=["field", "tunnel"])
def test_a_drive_with_nothing_to_hold_the_odometry(tmp_path, shapes):
    rig, truth = record(tmp_path, shapes, 12)
    with pytest.raises(rigcal.UntrustworthyError, match="tunnel or an empty field"):
        rigcal.calibrate(rig)
    refined = rigcal.refine(rig, truth)
    assert not refined.adopted
    assert not refined.calibration.verdict.trusted
    assert not rigcal.monitor(rig, truth).verdict.trusted


@pytest.mark.slow
def test_one_bland_snapshot(tmp_path):
    rig, truth = record(tmp_path, [replace(shape, paint=(0.5, 0.5, 0.5)) for shape in (*FIELD, *WALLS)], 1)
    assert not rigcal.check(rig, truth).trusted
    with pytest.raises(rigcal.UntrustworthyError, match="cannot be aligned"):
        rigcal.calibrate(rig)
