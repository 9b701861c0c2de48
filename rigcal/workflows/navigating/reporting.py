"""The motion sensors' part of a report."""

from collections.abc import Sequence
from typing import Any

from rigcal.report.motion_sections import motion_figures, motion_section
from rigcal.report.page import Section
from rigcal.workflows.navigating.session import Placement


def motion_sections(placements: Sequence[Placement]) -> tuple[list[Section], dict[str, Any]]:
    sections = [motion_section(own.frame, own.reference, own.result) for own in placements]
    figures = {own.sensor: {"frame": own.frame, **motion_figures(own.result)} for own in placements}
    return sections, {"motion": figures} if figures else {}
