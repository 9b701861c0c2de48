from rigcal.cli.arguments import Host, OutputFolder, Port, RigFile, Seconds
from rigcal.cli.console import announce_page, conclude, say
from rigcal.cli.stopping import stop_on_sigterm
from rigcal.cli.summaries import describe_calibration


def command(
    rig: RigFile, output: OutputFolder, host: Host = "127.0.0.1", port: Port = 0, seconds: Seconds = None
) -> None:
    """Take views of the board from live sensors, while a web page says where to hold it.

    Prints the page's address. Ends on the page's button or Ctrl-C, and then calibrates from the views. Run it on the
    same folder again to add more. A rig of files is replayed.

    Example: rigcal capture live.yaml -o monday
    """
    from rigcal.workflows.capture.run import capture

    with stop_on_sigterm() as stop:
        calibration = capture(rig, output, on_page=announce_page, host=host, port=port, seconds=seconds, stop=stop)
    say(f"Report: {output / 'report.html'}")
    assert calibration.verdict is not None
    conclude(calibration.verdict, describe_calibration(calibration))
