"""Every kind of measurement in the bundle adjustment."""

from rigcal.registration.rig.terms.base import BoardTerm
from rigcal.registration.rig.terms.corners import CornerTerm
from rigcal.registration.rig.terms.edge import EdgeTerm
from rigcal.registration.rig.terms.pattern import PatternTerm
from rigcal.registration.rig.terms.plane import PlaneTerm
from rigcal.registration.rig.terms.scan_error import ScanErrorTerm

# Where two kinds reject the same sighting, the first gives the reason.
TERM_KINDS: tuple[type[BoardTerm], ...] = (CornerTerm, PlaneTerm, ScanErrorTerm, EdgeTerm, PatternTerm)
