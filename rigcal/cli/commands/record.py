import shlex
import signal
from threading import Event
from typing import Annotated

import typer

from rigcal.cli.arguments import OutputFolder, RigFile
from rigcal.cli.console import say


def command(
    rig: RigFile,
    output: OutputFolder,
    seconds: Annotated[float | None, typer.Option(help="Stop after this long, rather than at Ctrl-C.")] = None,
) -> None:
    """Record the rig's live sensors.

    A live sensor's data is an address: ws://HOST:8765 for a ROS topic through foxglove_bridge, udp://:2368 for a
    Velodyne, and genicam://SERIAL, camera://0 or rtsp://... for a camera. Writes the recordings, and
    a rig.yaml for them.

    Example: rigcal record live.yaml -o monday --seconds 60
    """
    from rigcal.workflows.record import record

    stop = Event()
    earlier = signal.signal(signal.SIGTERM, lambda *_: stop.set())
    try:
        result = record(rig, output, seconds=seconds, stop=stop)
    finally:
        signal.signal(signal.SIGTERM, earlier)
    for name, count in result.samples.items():
        say(f"{name}: {count} samples" + (f", {result.lost[name]:.1%} lost" if result.lost[name] else ""))
    say(f"Next: rigcal calibrate {shlex.quote(str(result.rig))} -o out")
