"""The tables and plots of an INS, an IMU or an antenna."""

from __future__ import annotations

from typing import Any

import numpy as np

from rigcal.registration.navigation.judgement import NUMBERS
from rigcal.registration.navigation.mounting import Mounting, Refusal
from rigcal.report.page import Picture, Section, Table
from rigcal.report.pictures import plot_picture, plotting
from rigcal.sensors.navigation.reading import Reading

_UNITS = (*[("deg", np.degrees(1))] * 3, *[("mm", 1e3)] * 3, ("ms", 1e3))
MAX_PLOTTED = 3000


def motion_figures(result: Mounting | Refusal, reading: Reading) -> dict[str, Any]:
    skipped = {reason: count for reason, (count, _) in reading.skipped.items()}
    return {**_result_figures(result), "columns": reading.columns, "skipped": skipped}


def _result_figures(result: Mounting | Refusal) -> dict[str, Any]:
    if isinstance(result, Refusal):
        return {"unplaced": result.reason}
    numbers = zip(NUMBERS, _UNITS, result.vehicle_sigmas.tolist(), result.unobserved, strict=True)
    return {
        "kind": result.kind,
        "translation_m": result.pose.translation.tolist(),
        "rpy_deg": np.degrees(result.pose.rpy).tolist(),
        "time_offset_ms": 1e3 * result.time_offset,
        "numbers": {
            name: {"sigma": factor * sigma, "unit": unit, "status": "unobserved" if is_unseen else "observed"}
            for name, (unit, factor), sigma, is_unseen in numbers
            if sigma
        },
        **result.figures,
    }


def motion_section(frame: str, reference: str, result: Mounting | Refusal, reading: Reading) -> Section:
    title, figures = f"{frame} against {reference}", _result_figures(result)
    taken = Table(("column", "taken as"), list(reading.columns.items()), "How the log was read.")
    of_log = [taken] if reading.columns else []
    if isinstance(result, Refusal):
        return Section(title, [f"Not placed: {result.reason}.", *of_log])
    numbers = [(name, *own.values()) for name, own in figures.pop("numbers").items()]
    measured = [(name.replace("_", " "), _cell(value)) for name, value in figures.items()]
    return Section(
        title,
        [
            _agreement_picture(frame, reference, result),
            Table(
                ("number", "sigma", "unit", "status"),
                numbers,
                "How well the drive shows each, along the vehicle's axes.",
            ),
            Table(("measured", "value"), measured, "The drive's own result."),
            *of_log,
        ],
    )


def _cell(value: Any) -> Any:
    return ", ".join(f"{own:.4f}" for own in value) if isinstance(value, list) else value


def _agreement_picture(frame: str, reference: str, mounting: Mounting) -> Picture:
    with plotting(9, 0.5 + 1.8 * len(mounting.agreements)) as figure:
        rows = figure.subplots(len(mounting.agreements), 2, sharex=True, squeeze=False)
        for (left, right), own in zip(rows, mounting.agreements, strict=True):
            shown = slice(None, None, len(own.times) // MAX_PLOTTED + 1)
            left.plot(own.times[shown], own.reference[shown], linewidth=1)
            right.plot(own.times[shown], own.difference[shown], ".", markersize=2, color="#c62828")
            left.set_ylabel(own.quantity)
        rows[0, 0].set_title(f"by {reference}")
        rows[0, 1].set_title(f"{frame} less {reference}")
        for axes in rows[-1]:
            axes.set_xlabel("seconds")
        return plot_picture(figure, "The motion, and what is left between the two. That should not follow the motion.")
