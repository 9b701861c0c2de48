from collections import Counter
from collections.abc import Iterable
from typing import Annotated

import typer

from rigcal.cli.arguments import CalibrationFile, OutputFolder, RigFile
from rigcal.cli.console import conclude, say
from rigcal.cli.stereo_options import Cameras, Features


def command(
    rig: RigFile,
    calibration: CalibrationFile,
    output: OutputFolder,
    cameras: Cameras = None,
    features: Features = "orb",
    scheduler: Annotated[str | None, typer.Option(help="The address of a Dask cluster to share the drive.")] = None,
) -> None:
    """Follow a calibration through an ordinary drive, and name the sensor that moved and the time.

    Writes health.csv, health.png and a report. Exits with 3 if the calibration no longer holds at the end.

    Example: rigcal monitor drive.yaml calibration.yaml -o health
    """
    from rigcal.workflows.monitor import monitor

    result = monitor(rig, calibration, output, cameras=cameras, features=features, scheduler=scheduler)
    if result.frames:
        say(f"Frames of {' and '.join(result.cameras)}: {_counted(own.state for own in result.frames)}")
    for name, windows in result.sensors.items():
        say(f"Seconds of {name}: {_counted(own.state for own in windows)}")
    say(f"Report: {output / 'report.html'}")
    conclude(result.verdict)


def _counted(states: Iterable[str]) -> str:
    return ", ".join(f"{count} {state}" for state, count in Counter(states).items())
