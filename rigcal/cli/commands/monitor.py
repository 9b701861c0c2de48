from collections import Counter

from rigcal.cli.arguments import CalibrationFile, OutputFolder, RigFile
from rigcal.cli.console import conclude, say
from rigcal.cli.stereo_options import Cameras, Features


def command(
    rig: RigFile,
    calibration: CalibrationFile,
    output: OutputFolder,
    cameras: Cameras = None,
    features: Features = "orb",
) -> None:
    """Check a stereo pair's calibration on ordinary footage, frame by frame.

    Writes health.csv, health.png and a report. Exits with 3 if the calibration no longer holds at the end.

    Example: rigcal monitor drive.yaml calibration.yaml -o health
    """
    from rigcal.workflows.monitor import monitor

    result = monitor(rig, calibration, output, cameras=cameras, features=features)
    states = ", ".join(f"{count} {state}" for state, count in Counter(own.state for own in result.frames).items())
    say(f"Frames of {' and '.join(result.cameras)}: {states}")
    say(f"Report: {output / 'report.html'}")
    conclude(result.verdict)
