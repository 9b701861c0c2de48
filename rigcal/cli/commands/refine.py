from typing import Annotated, Literal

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
    method: Annotated[
        Literal["three-view", "two-view", "filter"],
        typer.Option(help="three-view uses the vehicle's motion too; filter tracks the pair through the drive."),
    ] = "three-view",
    lenses: Annotated[
        Literal["hold", "focal", "all"],
        typer.Option(help="What may change if the data demands it; all adds principal points and radial distortion."),
    ] = "focal",
) -> None:
    """Correct a calibration from an ordinary drive: each sensor against the first LiDAR, and a stereo pair.

    Writes calibration.yaml and a report. The calibration changes only if that is better on frames left out of the fit.
    Exits with 3 if it does not hold and could not be mended.

    Example: rigcal refine drive.yaml calibration.yaml -o refined
    """
    from rigcal.workflows.refine import refine

    result = refine(rig, calibration, output, cameras=cameras, features=features, method=method, lenses=lenses)
    for sensor, parameters in result.sensors.items():
        for name, parameter in parameters.items():
            if parameter.status == "moved":
                say(f"{sensor} {name}: {parameter.change:+.3f} (sigma {parameter.sigma:.3f}), moved")
    for name, parameter in result.parameters.items() if result.adopted else ():
        if parameter.status != "fixed":
            say(f"{name}: {parameter.change:+.3f} (sigma {parameter.sigma:.3f}), {parameter.status}")
    say(f"Calibration: {output / 'calibration.yaml'} ({'corrected' if result.adopted else 'unchanged'})")
    say(f"Report: {output / 'report.html'}")
    conclude(result.verdict)
