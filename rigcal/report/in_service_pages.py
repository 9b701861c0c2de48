"""The tables, plots and reports of monitor and refine."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import asdict, astuple, fields
from pathlib import Path
from typing import Any, get_args

import numpy as np

from rigcal.files.atomic import write_bytes
from rigcal.files.tables import write_csv
from rigcal.formats.refinement import Refinement
from rigcal.geometry.frame_tree import FrameTree, Joint
from rigcal.registration.stereo.health import HealthState
from rigcal.registration.stereo.refinement import FrameHealth, Parameter
from rigcal.report.answers import pose_answers
from rigcal.report.number_names import changes_table
from rigcal.report.page import Answer, Page, Picture, Section, Table
from rigcal.report.pictures import plot_picture, plotting
from rigcal.report.render import write_report
from rigcal.verdict import Verdict

# A frame's name, and what the filter believed after it.
Track = Sequence[tuple[str, Mapping[str, Parameter]]]
TRACKED = ("pitch_deg", "yaw_deg", "roll_deg", "first_focal_percent", "second_focal_percent")
_COLOURS = {"ok": "#2a7f4f", "undecided": "#999999", "decalibrated": "#c62828", "recovering": "#e69f00"}
_KINDS = {
    "epipolar_px": "distance from the epipolar curve (px)",
    "transfer_px": "miss in the following image (px)",
    "lidar_disparity_px": "disparity against the LiDAR (px)",
    "travel_percent": "distance travelled against the navigation (%)",
}


def write_monitor_report(
    folder: Path, cameras: tuple[str, str], frames: Sequence[FrameHealth], verdict: Verdict
) -> None:
    section, figures = _write_health(folder, frames)
    facts = [("Frames", ", ".join(f"{count} {state}" for state, count in figures["states"].items() if count))]
    if (error := figures["median_epipolar_px"]) is not None:
        facts.append(("Epipolar error", f"{error:.2f} px, as the median over the frames"))
    names, figures = " and ".join(cameras), {"cameras": cameras, **figures}
    write_report(Page(f"Stereo monitor: {names}", verdict, [section], figures, [Answer(names, facts)]), folder)


def write_refine_report(folder: Path, refined: Refinement, frames: Sequence[FrameHealth], track: Track) -> None:
    health, figures = _write_health(folder, frames)
    sections = [*(_change_sections(refined) if refined.parameters else []), health]
    if track:
        sections.append(_write_track(folder, track))
    figures |= {
        "cameras": refined.cameras,
        "adopted": refined.adopted,
        "sources": refined.sources,
        "parameters": {name: asdict(one) for name, one in refined.parameters.items()},
        "covariance": refined.covariance,
        "left_out": {kind: {"before": before, "after": after} for kind, (before, after) in refined.left_out.items()},
    }
    title = f"Stereo refinement: {' and '.join(refined.cameras)}"
    write_report(Page(title, refined.verdict, sections, figures, _refined_answers(refined)), folder)


def _refined_answers(refined: Refinement) -> list[Answer]:
    calibration, (first, second) = refined.calibration, refined.cameras
    covariance = refined.covariance if refined.adopted else calibration.covariance(first, second)
    pair = FrameTree(first, {second: Joint(first, calibration.transform(first, second))}, covariance)
    answer = pose_answers(pair, {second: calibration.camera(second)}, first)[second]
    moved = {name: asdict(one) for name, one in refined.parameters.items() if one.status == "moved" and refined.adopted}
    changes = ", ".join(f"{name} {change}" for name, change, *_ in changes_table(moved, {}).rows)
    facts = [*answer.facts, ("Corrected by", changes or "nothing")]
    if errors := refined.left_out.get("epipolar_px"):
        facts.append(("Epipolar error", "{:.2f} px as given, {:.2f} px as fitted, on frames left out".format(*errors)))
    return [Answer(answer.title, facts)]


def _change_sections(refined: Refinement) -> list[Section]:
    first, second = refined.cameras
    changes = changes_table({name: asdict(one) for name, one in refined.parameters.items()}, {})
    meaning = (
        f"The fit rests on: {', '.join(refined.sources)}. "
        f"The first camera is '{first}', and the second, which turns, is '{second}'. Only what is marked as moved "
        "changes. A confirmed number is observed and fits as it is; an unobserved one keeps its value on trust."
    )
    errors = [(_KINDS[kind], *values) for kind, values in refined.left_out.items()]
    return [
        Section(
            "The change" if refined.adopted else "The change that was tried and not adopted",
            [meaning, changes],
        ),
        Section("On data left out of the fit", [Table(("median error", "before", "after"), errors)]),
    ]


def _write_health(folder: Path, frames: Sequence[FrameHealth]) -> tuple[Section, dict[str, Any]]:
    write_csv(folder / "health.csv", [field.name for field in fields(FrameHealth)], map(astuple, frames))
    picture = _health_plot(frames)
    write_bytes(folder / "health.png", picture.content)
    counts = Counter(frame.state for frame in frames)
    states = {state: counts[state] for state in get_args(HealthState)}
    errors = [frame.epipolar_px for frame in frames if frame.epipolar_px is not None]
    figures = {"frames": len(frames), "states": states, "median_epipolar_px": np.median(errors) if errors else None}
    return Section(
        "Each frame, under the given calibration", [picture, Table(("state", "frames"), list(states.items()))]
    ), figures


def _health_plot(frames: Sequence[FrameHealth]) -> Picture:
    values = np.array([(frame.epipolar_px, frame.inlier_ratio, frame.matches) for frame in frames], float)
    states = np.array([frame.state for frame in frames])
    with plotting(8, 5) as figure:
        panels = figure.subplots(3, sharex=True)
        for panel, column, label in zip(
            panels, values.T, ("epipolar error (px)", "inlier ratio", "matches"), strict=True
        ):
            panel.plot(column, color="#cccccc", linewidth=0.8)
            for state, colour in _COLOURS.items():
                panel.plot(np.flatnonzero(states == state), column[states == state], ".", color=colour, label=state)
            panel.set(ylabel=label, ylim=(0, 1.1 * np.nanmax(column, initial=1)))
        panels[-1].set_xlabel("frame, counted from 0")
        figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False)
        return plot_picture(figure, "Each frame's own figures. Its state rests on the median of the last five.")


def _write_track(folder: Path, track: Track) -> Section:
    values = np.array([[(state[name].change, state[name].sigma) for name in TRACKED] for _, state in track])
    headings = [heading for name in TRACKED for heading in (name, f"sigma_{name}")]
    rows = ((frame, *row.ravel()) for (frame, _), row in zip(track, values, strict=True))
    write_csv(folder / "track.csv", ["frame", *headings], rows)
    with plotting(8, 5) as figure:
        angles, focal = figure.subplots(2, sharex=True)
        for name, (change, sigma) in zip(TRACKED, values.transpose(1, 2, 0), strict=True):
            panel = angles if name.endswith("deg") else focal
            panel.plot(change, label=name.rpartition("_")[0].replace("_", " "))
            panel.fill_between(range(len(change)), change - sigma, change + sigma, alpha=0.2)
        angles.set_ylabel("turn (deg)")
        focal.set(ylabel="change of focal length (%)", xlabel="frame, counted from the filter's first")
        angles.legend()
        focal.legend()
        return Section("The filter", [plot_picture(figure, "The change from the calibration, with one sigma.")])
