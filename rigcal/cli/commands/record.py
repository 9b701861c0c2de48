import shlex

from rigcal.cli.arguments import OutputFolder, RigFile, Seconds
from rigcal.cli.console import say
from rigcal.cli.stopping import stop_on_sigterm


def command(rig: RigFile, output: OutputFolder, seconds: Seconds = None) -> None:
    """Record the rig's live sensors.

    A live sensor's data is an address: ws://HOST:8765 for a ROS topic through foxglove_bridge, udp://:2368 for a
    Velodyne, and genicam://SERIAL, camera://0 or rtsp://... for a camera. Writes the recordings, and
    a rig.yaml for them.

    Example: rigcal record live.yaml -o monday --seconds 60
    """
    from rigcal.workflows.record import record

    with stop_on_sigterm() as stop:
        result = record(rig, output, seconds=seconds, stop=stop)
    for name, count in result.samples.items():
        say(f"{name}: {count} samples" + (f", {result.lost[name]:.1%} lost" if result.lost[name] else ""))
    say(f"Next: rigcal calibrate {shlex.quote(str(result.rig))} -o out")
