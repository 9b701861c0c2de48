import numpy as np
import pytest

from benchmarks import stereo_cases as cases
from rigcal.config.rig import read_rig
from rigcal.geometry.transform import local_coordinates
from rigcal.registration.problem.decisions import Likelihood
from rigcal.registration.problem.unknowns import lens_of
from rigcal.registration.stereo.online_calibrator import OnlineCalibrator
from rigcal.simulation.stereo_drives import road_pair
from rigcal.workflows.stereo_footage import Footage


def judged(evidence, calibration):
    """The calibration's chi-square for each residual, and the rotation that is measured from it, with its sigmas."""
    ((second, pose),) = evidence.poses.items()
    lenses = [lens_of(calibration.camera(name)).parameters - fitted for (_, name), fitted in evidence.values.items()]
    step = np.concatenate([local_coordinates(pose, calibration.transform(evidence.reference, second)), *lenses])
    residuals = evidence.likelihood.residuals + evidence.likelihood.jacobian @ step
    rotation, covariance = Likelihood(evidence.likelihood.jacobian, residuals).posterior(np.eye(len(step), 3))
    return np.mean(residuals**2), np.degrees(rotation), np.degrees(np.sqrt(np.diag(covariance)))


def test_the_evidence_admits_the_true_pair_and_refuses_the_given_one():
    rng = np.random.default_rng(0)
    pair = road_pair(rng)
    calibrator, truth = OnlineCalibrator(cases.pair_from(pair)), pair.knocked((0.4, -0.5, 0.3)).zoomed(1, 1.01)
    assert calibrator.evidence(("left", "right")) is None
    cases.drive(calibrator, [truth] * 8, rng, navigation=True)
    evidence = calibrator.evidence(("left", "right"))
    fitting, zoomed = (judged(evidence, cases.calibration_from(truth.zoomed(1, zoom)))[0] for zoom in (1, 1 / 1.01))
    assert fitting < 2
    assert (zoomed - fitting) * len(evidence.likelihood.residuals) > 4**2
    assert judged(evidence, cases.calibration_from(pair.zoomed(1, 1.01)))[1] == pytest.approx(
        (0.4, -0.5, 0.3), abs=0.03
    )


@pytest.mark.slow
def test_kitti_as_published_lies_within_its_evidence(data, tmp_path):
    published = cases.kitti_calibration(data)
    evidence = Footage(read_rig(cases.kitti_rig(data, tmp_path)), published, None, "orb", "three-view").evidence()
    chi_square, rotation, sigmas = judged(evidence, published)
    assert chi_square < 2
    assert (np.abs(rotation) < 2 * sigmas).all()
    assert (sigmas < 0.06).all()
