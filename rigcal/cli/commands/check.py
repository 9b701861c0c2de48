from rigcal.cli.arguments import Cache, CalibrationFile, OutputFolder, RigFile
from rigcal.cli.console import conclude, say


def command(rig: RigFile, calibration: CalibrationFile, output: OutputFolder, cache: Cache = True) -> None:
    """Test whether a calibration still fits new board views, or with no target a drive.

    About six views, or five seconds of driving, are enough. Exits with 3 if it does not fit, or if they cannot tell.

    Example: rigcal check today/rig.yaml out/calibration.yaml -o today/check
    """
    from rigcal.workflows.check import check

    verdict = check(rig, calibration, output, cache=cache)
    say(f"Report: {output / 'report.html'}")
    conclude(verdict)
