from math import degrees

from rigcal.cli.arguments import OutputFolder
from rigcal.cli.console import conclude, say
from rigcal.cli.summaries import describe_calibration


def command(output: OutputFolder) -> None:
    """Calibrate a simulated car, and colour its scans.

    The car has a stereo pair behind a windshield, with unknown intrinsics, and a LiDAR on the roof. Its recordings stay
    in the folder, as rig.yaml (board views), drive.yaml (a street) and town.yaml (a drive that one camera is
    calibrated from again, with no board), to try the other commands on.

    Example: rigcal demo -o demo
    """
    from rigcal.workflows.demo import demo

    result = demo(output)
    say("Error against the simulator's truth, from the LiDAR to each camera:")
    for name, error in result.errors.items():
        pose = f"{degrees(error.angle):.3f} deg, {1000 * error.distance:.1f} mm"
        say(f"  {name}: {error.pixels:.2f} px RMS for points at 3 to 50 m (pose: {pose})")
    for name, error in result.drive_errors.items():
        angle, distance = result.from_drive.transform("lidar", name).difference(
            result.calibration.transform("lidar", name)
        )
        apart = f"{degrees(angle):.3f} deg and {1000 * distance:.1f} mm from the board's result"
        say(f"  {name}, from a drive with no board: {error.pixels:.2f} px; {apart}")
    say(f"Report: {output / 'report.html'}")
    say(f"Coloured clouds: {output / 'coloured'}, pictured in {output / 'demo.jpg'}")
    assert result.calibration.verdict is not None
    conclude(result.calibration.verdict, describe_calibration(result.calibration))
