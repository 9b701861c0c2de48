import os
import sys
import webbrowser
from collections.abc import Mapping
from math import degrees
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from rigcal.cli.arguments import Host, OutputFolder, Port, Seconds
from rigcal.cli.console import announce_page, conclude, say
from rigcal.cli.stopping import stop_on_sigterm
from rigcal.cli.summaries import describe_calibration

if TYPE_CHECKING:
    from rigcal.formats.calibration import Calibration
    from rigcal.simulation.scoring import TruthError


def command(
    output: OutputFolder,
    live: Annotated[bool, typer.Option("--live", help="Show `rigcal capture` instead, in a browser.")] = False,
    host: Host = "127.0.0.1",
    port: Port = 0,
    seconds: Seconds = None,
) -> None:
    """Calibrate a simulated car, and colour its scans.

    The car has a stereo pair behind a windshield, with unknown intrinsics, and a LiDAR on the roof. Its recordings stay
    in the folder, as rig.yaml (board views), drive.yaml (a street) and town.yaml (a drive that one camera is
    calibrated from again, with no board), to try the other commands on. With --live, a simulated person holds the board
    where the page of `rigcal capture` says; --host, --port and --seconds are for that.

    Example: rigcal demo -o demo
    """
    if live:
        from rigcal.workflows.capture.run import Serving
        from rigcal.workflows.live_demo import live_demo

        with stop_on_sigterm() as stop:
            calibration, errors = live_demo(output, Serving(host, port, _open_page, seconds, stop))
        _say_errors(errors)
        say(f"Report: {output / 'report.html'}")
    else:
        calibration = _recorded_demo(output)
    assert calibration.verdict is not None
    conclude(calibration.verdict, describe_calibration(calibration))


def _open_page(url: str) -> None:
    announce_page(url)
    # With no screen, Python would start a text browser in this terminal.
    if sys.stdout.isatty() and (sys.platform != "linux" or {"DISPLAY", "WAYLAND_DISPLAY"} & os.environ.keys()):
        webbrowser.open(url)


def _say_errors(errors: Mapping[str, "TruthError"]) -> None:
    say("Error against the simulator's truth, from the LiDAR to each camera:")
    for name, error in errors.items():
        pose = f"{degrees(error.angle):.3f} deg, {1000 * error.distance:.1f} mm"
        say(f"  {name}: {error.pixels:.2f} px RMS for points at 3 to 50 m (pose: {pose})")


def _recorded_demo(output: Path) -> "Calibration":
    from rigcal.workflows.demo import demo

    result = demo(output)
    _say_errors(result.errors)
    for name, error in result.drive_errors.items():
        angle, distance = result.from_drive.transform("lidar", name).difference(
            result.calibration.transform("lidar", name)
        )
        apart = f"{degrees(angle):.3f} deg and {1000 * distance:.1f} mm from the board's result"
        say(f"  {name}, from a drive with no board: {error.pixels:.2f} px; {apart}")
    say(f"Report: {output / 'report.html'}")
    say(f"Coloured clouds: {output / 'coloured'}, pictured in {output / 'demo.jpg'}")
    return result.calibration
