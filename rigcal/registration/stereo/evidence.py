"""What a stereo pair says of the rig's unknowns: its pose and both lenses, once its own unknowns are eliminated."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rigcal.arrays import Floats
from rigcal.features.matches import Matches
from rigcal.optim.normal_equations import Layout, NormalEquations
from rigcal.registration.problem.decisions import Likelihood
from rigcal.registration.problem.evidence import Evidence
from rigcal.registration.problem.unknowns import LENS, POSE, lens_of
from rigcal.registration.stereo.batch import fit_freely
from rigcal.registration.stereo.observability import Freedom
from rigcal.registration.stereo.pair import NAMED, POSE_NUMBERS, SIZE, Pair, pose_by_change
from rigcal.registration.stereo.reprojection import CHANGE, LENS_KEYS, Reprojection

# A point stays in view and is mismatched alike each time, so that footage of any length is worth only this many frames.
_INDEPENDENT_FRAMES = 8


def pair_evidence(
    names: tuple[str, str], pair: Pair, frames: Sequence[Matches], freedom: Freedom, start: Floats
) -> Evidence:
    """``freedom`` only steadies the fit at which the terms are linearised. Of its priors, the nuisances' alone stay."""
    terms, solution, _ = fit_freely(pair, frames, [], freedom, start)
    change = solution.state.vectors[CHANGE]
    fitted = pair.changed(change)
    lenses = {(LENS, name): lens_of(camera).parameters for name, camera in zip(names, fitted.cameras, strict=True)}
    lens_sizes = [len(parameters) for parameters in lenses.values()]

    widened = [replace(term, by_lenses=True) if isinstance(term, Reprojection) else term for term in terms.terms]
    columns = Layout({CHANGE: SIZE, **dict(zip(LENS_KEYS, lens_sizes, strict=True))}, *solution.state.local_shape)
    equations = NormalEquations.of([term.evaluate(solution.state, True) for term in widened], columns)
    information, gradient = equations.reduced()
    share = min(_INDEPENDENT_FRAMES / len(frames), 1)
    whole = Likelihood.from_normal_equations(share * information, share * gradient)

    # The fitted pair holds none of the numbers that are never written, so the step is taken from their zero.
    residuals = whole.residuals - whole.jacobian[:, NAMED:SIZE] @ change[NAMED:]
    reduced = Likelihood(whole.jacobian, residuals).marginalised(np.eye(columns.size, SIZE) * freedom.sound)
    by_pose = reduced.jacobian[:, POSE_NUMBERS] @ np.linalg.inv(pose_by_change(pair, change)[:, POSE_NUMBERS])
    likelihood = Likelihood(np.hstack([by_pose, reduced.jacobian[:, SIZE:]]), reduced.residuals)

    layout = Layout({(POSE, names[1]): 6, **dict(zip(lenses, lens_sizes, strict=True))}, 0, 6)
    return Evidence("stereo", names[0], {names[1]: fitted.first_from_second}, lenses, layout, likelihood)
