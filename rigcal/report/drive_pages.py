"""The tables and plots of a run with no board."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from rigcal.files.atomic import write_bytes
from rigcal.files.tables import write_csv
from rigcal.registration.drive.factors import Matches
from rigcal.registration.drive.health import MIN_ANGLE_DEG, WindowHealth
from rigcal.registration.drive.rivals import Rival
from rigcal.registration.problem.findings import parameters_of
from rigcal.registration.problem.posterior import SensorResult
from rigcal.report.challenge_tables import challenge_blocks
from rigcal.report.number_names import changes_table
from rigcal.report.page import Block, Page, Picture, Section, Table
from rigcal.report.pictures import plot_picture, plotting
from rigcal.report.render import write_report
from rigcal.verdict import Verdict

_NUMBERS = (
    "What the recording asks for, along the axes of {lidar}, and one sigma of that. Only a moved number changes. "
    "A confirmed one fits as it is, and an unobserved one is not shown well enough."
)
_HEALTH_COLUMNS = (
    "sensor",
    "time_s",
    "state",
    *(f"{kind}_{axis}_deg" for kind in ("rotation", "sigma") for axis in "xyz"),
)


def sensor_figures(result: SensorResult, matches: Mapping[str, Matches], rival: Rival | None) -> dict[str, Any]:
    left_out = result.challenge.left_out
    return {
        "parameters": {name: asdict(parameter) for name, parameter in parameters_of(result).items()},
        "left_out": left_out and {"parts": left_out.parts, "better_on": left_out.better_on},
        "votes": [asdict(vote) for vote in result.challenge.votes],
        "rival": rival and {"angle_deg": np.degrees(rival.angle), "lead_sigmas": rival.lead},
        "blind_to": result.challenge.blind_to,
        "cues": {
            kind: {"agreeing": one.count, "tried": one.tried, "median_miss": one.error, "unit": one.unit}
            for kind, one in matches.items()
        },
    }


def sensor_section(
    name: str, lidar: str, figures: Mapping[str, Any], pictures: Sequence[Block], axes: Mapping[str, str]
) -> Section:
    """``axes`` names the pose's numbers."""
    if "unaligned" in figures:
        return Section(f"{name} against {lidar}", [f"Not aligned: {figures['unaligned']}.", *pictures])
    numbers = changes_table(figures["parameters"], axes, _NUMBERS.format(lidar=lidar))
    return Section(f"{name} against {lidar}", [*pictures, numbers])


def challenge_section(name: str, figures: Mapping[str, Any], result: SensorResult, rival: Rival | None) -> Section:
    rows = [
        (kind, f"{row['agreeing']} of {row['tried']}", f"{row['median_miss']:.2g} {row['unit']}")
        for kind, row in figures["cues"].items()
    ]
    support = Table(("measurement", "agreeing", "median residual"), rows, "What the fit rests on.")
    return Section(f"How {name} was tested", [*challenge_blocks(result.challenge, rival, result.moved), support])


def recording_section(figures: Mapping[str, Any]) -> Section:
    blocks: list[str | Table] = [f"The scans of {figures['lidar']} were {figures['scans']}."]
    if figures["stretches"]:
        rows = [tuple(row.values()) for row in figures["stretches"]]
        blocks.append(Table(("from (s)", "to (s)", "driven (m)"), rows, "The stretches that were used."))
    return Section("The recording", blocks)


def write_health_report(
    folder: Path, lidar: str, sensors: Mapping[str, Sequence[WindowHealth]], verdict: Verdict
) -> None:
    rows = [
        (name, window.time, window.state, *(window.rotation_deg or [None] * 3), *(window.sigma_deg or [None] * 3))
        for name, windows in sensors.items()
        for window in windows
    ]
    write_csv(folder / "health.csv", _HEALTH_COLUMNS, rows)
    picture = _health_picture(lidar, sensors)
    write_bytes(folder / "health.png", picture.content)
    states = ("ok", "off", "undecided")
    counts = [
        (name, *(sum(window.state == state for window in windows) for state in states))
        for name, windows in sensors.items()
    ]
    section = Section("Through the recording", [picture, Table(("sensor", *states), counts, "Windows of one second.")])
    figures = {
        "lidar": lidar,
        "sensors": {name: [asdict(window) for window in windows] for name, windows in sensors.items()},
    }
    write_report(Page(f"Sensors against {lidar}", verdict, [section], figures), folder)


def _health_picture(lidar: str, sensors: Mapping[str, Sequence[WindowHealth]]) -> Picture:
    with plotting(8, 0.6 + 1.9 * len(sensors)) as figure:
        all_axes = figure.subplots(len(sensors), sharex=True, squeeze=False)[:, 0]
        for axes, (name, windows) in zip(all_axes, sensors.items(), strict=True):
            times = [window.time for window in windows]
            rotations = np.array([window.rotation_deg or [np.nan] * 3 for window in windows]).reshape(-1, 3)
            axes.axhspan(-MIN_ANGLE_DEG, MIN_ANGLE_DEG, color="#2a7f4f", alpha=0.1, linewidth=0)
            axes.plot(times, rotations, ".-", label=[f"about {axis}" for axis in "xyz"])
            off = [window.time for window in windows if window.state == "off"]
            axes.plot(off, [0.04] * len(off), "s", color="#c62828", transform=axes.get_xaxis_transform(), label="off")
            axes.set_ylabel(f"{name} (deg)")
        all_axes[-1].set_xlabel("seconds from the first scan")
        figure.legend(*all_axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
        return plot_picture(
            figure, f"How far each sensor seems turned from the calibration, about the axes of {lidar}."
        )
