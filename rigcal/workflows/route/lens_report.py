"""The report's part on the lenses that a drive fitted, or found to be wrong."""

from __future__ import annotations

import numpy as np

from rigcal.arrays import Floats
from rigcal.registration.drive.fitting import Fit
from rigcal.registration.drive.patch_factor import PatchTerm
from rigcal.registration.drive.track_factor import TrackTerm
from rigcal.registration.problem.findings import lens_fates
from rigcal.report.lens_section import lens_section
from rigcal.report.page import Section
from rigcal.workflows.route.drive import DriveStage
from rigcal.workflows.route.outcome import Outcome


def lens_sections(stage: DriveStage, outcome: Outcome) -> list[Section]:
    sections = []
    for name, alignment in stage.alignments.items():
        result, plan = outcome.results[name], alignment.prior.lens
        if result.has_wrong_lens and result.lenses:
            before, after = result.lenses
        elif plan.fits_lens or plan.glass == "fitted":
            before, after = outcome.known.cameras[name], outcome.estimate.cameras[name]
        else:
            continue
        label = "the search's start" if plan.is_unknown else "the given lens"
        sections.append(lens_section(name, before, after, _tied_pixels(alignment.fit), lens_fates(result), label))
    return sections


def _tied_pixels(fit: Fit) -> Floats:
    terms = [term for matches in fit.matches.values() for term in matches.terms]
    of_patches = [term.pixels for term in terms if isinstance(term, PatchTerm)]
    of_tracks = [term.tracks.pixels[1] for term in terms if isinstance(term, TrackTerm) and term.planes]
    return np.vstack([np.zeros((0, 2)), *of_patches, *of_tracks])
