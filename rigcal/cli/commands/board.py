from rigcal.cli.arguments import OutputFolder, RigFile
from rigcal.cli.console import say


def command(rig: RigFile, output: OutputFolder) -> None:
    """Draw the rig's targets true to size, as PDF and SVG.

    Only `target` is read, so the file needs no sensors yet.

    Example: rigcal board rig.yaml -o print
    """
    from rigcal.workflows.board import draw_boards

    for drawing in draw_boards(rig, output):
        width, height = (1000 * length for length in drawing.size)
        say(f"{drawing.name}: a sheet of {width:g} x {height:g} mm, in {drawing.pdf} and {drawing.svg}")
    say("Print at 100%, mount it flat, then measure the print and put what you measure in the rig's file.")
