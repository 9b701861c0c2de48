from dataclasses import astuple

import numpy as np
import pytest

from benchmarks.lidar_scenes import uneven_beams
from rigcal.geometry.transform import Transform
from rigcal.models.lidar import Beam, Lidar
from rigcal.models.scan import Scan
from rigcal.registration.lidar.beams import fit_beams


@pytest.mark.parametrize("rings", [True, False])
@pytest.mark.slow
def test_each_beams_errors_are_found_and_the_frame_stays(rings):
    scans, truth = uneven_beams(0)
    fit = fit_beams("lidar", scans if rings else [Scan(scan.points) for scan in scans])
    found = np.array([astuple(beam)[1:] for beam in fit.beams])
    left = found - truth
    # Stretching the fan of beams evenly keeps planes flat, so that part is beyond any such fit.
    left[:, 0] -= np.polyval(np.polyfit(np.arange(16), left[:, 0], 1), np.arange(16))
    assert (left.std(axis=0) < 0.25 * truth.std(axis=0)).all()
    assert found[:, 1:].mean(axis=0) == pytest.approx(0, abs=1e-12)
    assert fit.left_out_after < fit.left_out_before / 2


def test_a_sound_lidar_keeps_no_corrections():
    fit = fit_beams("lidar", uneven_beams(0, scale=0, tilt=0)[0])
    assert fit.beams == ()
    assert [finding.code for finding in fit.findings] == ["beams_not_kept"]


@pytest.mark.slow
def test_errors_of_range_on_level_scans_are_not_taken_for_elevations():
    scans, truth = uneven_beams(1, scale=np.array([0, 0, 1]), tilt=0)
    fit = fit_beams("lidar", scans)
    found = np.array([astuple(beam)[1:] for beam in fit.beams])
    assert not found[:, :2].any()
    assert (found - truth)[:, 2].std() < truth[:, 2].std() / 2
    assert (np.abs(found - truth) < 3 * np.array(fit.sigmas)).all()


def test_scans_that_cannot_serve_say_why():
    scans = uneven_beams(0)[0]
    turned = [Scan(Transform.from_rpy((0.5, 0, 0)).apply(scan.points), scan.ring) for scan in scans]
    for given, reason in [
        (scans[:1], "two scans"),
        (turned, "distinct beams"),
        ([Scan(np.zeros((0, 3)))] * 2, "beams"),
    ]:
        fit = fit_beams("lidar", given)
        assert fit.beams == ()
        assert reason in fit.findings[0].message


def test_corrections_take_out_what_each_beam_reads_too_much():
    lidar = Lidar(0.01, (Beam(0.2, 0.2, 0, 0.09), Beam(0, 0, np.pi / 2, -0.01)))
    measured = [[2.1 * np.cos(0.2), 0, 2.1 * np.sin(0.2)], [0, 3, 0], [0, 0, 0]]
    assert lidar.correct(measured) == pytest.approx(np.array([[2, 0, 0], [3, 0, 0], [0, 0, 0]]))
