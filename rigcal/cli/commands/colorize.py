from typing import Annotated, Literal

import typer

from rigcal.cli.arguments import CalibrationFile, OutputFolder, RigFile
from rigcal.cli.console import say


def command(
    rig: RigFile,
    calibration: CalibrationFile,
    output: OutputFolder,
    format: Annotated[
        Literal["ply", "pcd", "las", "laz", "mcap"],
        typer.Option(case_sensitive=False, help="mcap is one file for Foxglove, with the frame tree."),
    ] = "ply",
    occlusion: Annotated[
        Literal["footprint", "box", "none"],
        typer.Option(help="How hidden points are found; box is the neighbour-box filter."),
    ] = "footprint",
    box_depth: Annotated[float, typer.Option(metavar="METRES", help="The box filter's depth threshold.")] = 0.5,
    frame: Annotated[
        str | None, typer.Option(metavar="NAME", help="Merge all LiDARs into one cloud, in this frame of the tree.")
    ] = None,
    overlays: Annotated[bool, typer.Option("--overlays", help="Draw the points over each image.")] = False,
    video: Annotated[bool, typer.Option("--video", help="Also join the overlays into a video a camera.")] = False,
    depth_images: Annotated[
        bool, typer.Option("--depth-images", help="Write sparse depth as KITTI's 16-bit PNG.")
    ] = False,
    map_voxel: Annotated[
        float | None,
        typer.Option(metavar="METRES", help="Join the scans into a map with such voxels."),
    ] = None,
    keep_moving: Annotated[bool, typer.Option("--keep-moving", help="Leave the trails of traffic in the map.")] = False,
    raw_colours: Annotated[
        bool, typer.Option("--raw-colours", help="Colour the map from each point's own image, at its own exposure.")
    ] = False,
    keep_unseen: Annotated[
        bool, typer.Option("--keep-unseen", help="Keep the points that no camera saw, marked in a field 'seen'.")
    ] = False,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Work on this Dask cluster, which must see the same files.")
    ] = None,
) -> None:
    """Colour each scan from the cameras, without the points that they cannot see.

    An interrupted run resumes when the same command is given again.

    Example: rigcal colorize drive.yaml calibration.yaml -o clouds --overlays
    """
    from rigcal.workflows.colorize import colorize

    result = colorize(
        rig,
        calibration,
        output,
        format=format,
        occlusion=occlusion,
        box_depth=box_depth,
        frame=frame,
        overlays=overlays,
        video=video,
        depth_images=depth_images,
        map_voxel=map_voxel,
        keep_moving=keep_moving,
        raw_colours=raw_colours,
        keep_unseen=keep_unseen,
        scheduler=scheduler,
    )
    say(f"Scans coloured: {result.scans}" + (f" ({result.resumed} by an earlier run)" if result.resumed else ""))
    say(f"Points: {result.points:,}, of which {result.coloured:,} are coloured and {result.hidden:,} hidden or masked")
    if map_voxel and not keep_moving:
        say(f"Left out of the map as moving: {result.moving:,}")
    say(f"Written to {output}")
