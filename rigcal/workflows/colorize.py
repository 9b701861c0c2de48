"""``rigcal colorize``: a drive's scans, coloured from its cameras."""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal, get_args

from rigcal.config.rig import Rig, RigInput, read_rig
from rigcal.errors import InputError, UntrustworthyError, require_choice, warn
from rigcal.files.atomic import StrPath
from rigcal.formats.calibration import Calibration, as_calibration
from rigcal.fusion.visibility import Occlusion
from rigcal.recording.synced_frames import CalibratedRecording, calibrated
from rigcal.workflows.batch import run_batch
from rigcal.workflows.batch_folder import batch_folder
from rigcal.workflows.colouring_job import ColouringJob, ColouringOptions, OutputFormat
from rigcal.workflows.colouring_map import write_map
from rigcal.workflows.colouring_outputs import write_joined_outputs


@dataclass(frozen=True)
class ColorizeResult:
    """``files`` is all that was written. Of the ``scans`` coloured, ``resumed`` were found done by an earlier run.

    Of their ``points``, ``coloured`` were seen, and ``hidden`` lay in an image but behind something or masked.
    ``moving`` were left out of the map.
    """

    files: tuple[Path, ...]
    scans: int
    resumed: int
    points: int
    coloured: int
    hidden: int
    moving: int = 0


def colorize(
    rig: RigInput,
    calibration: Calibration | StrPath,
    output: StrPath,
    *,
    format: Literal["ply", "pcd", "las", "laz", "mcap"] = "ply",
    occlusion: Literal["footprint", "box", "none"] = "footprint",
    box_depth: float = 0.5,
    frame: str | None = None,
    overlays: bool = False,
    video: bool = False,
    depth_images: bool = False,
    map_voxel: float | None = None,
    keep_moving: bool = False,
    raw_colours: bool = False,
    keep_unseen: bool = False,
    scheduler: str | None = None,
) -> ColorizeResult:
    """Write a cloud for each scan, in its LiDAR's frame, of the points that a camera sees.

    ``frame`` merges all LiDARs into one cloud in that frame of the tree. ``box_depth`` is the threshold, in metres, of
    the 'box' filter. ``map_voxel`` joins the scans into a map with voxels of that size, by the navigation poses or
    else by LiDAR odometry. The map leaves out what moves, unless ``keep_moving``. It blends all images at one exposure,
    unless ``raw_colours``. ``keep_unseen`` keeps the points that no camera saw, and adds the field ``seen``.
    ``scheduler`` is the address of a Dask cluster. What an earlier run of the same job finished is kept.
    """
    require_choice("format", format, get_args(OutputFormat))
    require_choice("occlusion", occlusion, get_args(Occlusion))
    options = ColouringOptions(
        format,
        occlusion,
        box_depth,
        frame,
        overlays or video,
        depth_images,
        map_voxel,
        keep_moving,
        raw_colours,
        keep_unseen,
    )
    folder = Path(output).absolute()
    known, config = as_calibration(calibration), read_rig(rig, absolute=True)
    drive = _open(config, known, options)
    job = ColouringJob(drive, options, folder)
    groups = [g for g in drive.recording.groups if {*g.members} & {*drive.lidars} and {*g.members} & {*drive.cameras}]
    if not groups:
        raise InputError(
            f"{config.path}: no scan pairs with an image. Check their numbers or times with 'rigcal sync'."
        )
    _warn_of_unpaired(drive, sum(name in group.members for group in groups for name in drive.lidars))
    with batch_folder(folder, "colorize") as claimed:
        receipts = run_batch(job, groups, claimed, "Colouring", scheduler)
        counts = {
            key: sum(r.figures[key] for r in receipts) for key in ("scans", "points", "coloured", "hidden", "moving")
        }
        if not counts["coloured"]:
            raise UntrustworthyError(
                "No point falls in any image. Check that the calibration is this rig's, and the masks."
            )
        written = [folder / name for receipt in receipts for name in receipt.checksums]
        if map_voxel:
            written.append(write_map(job, groups, receipts, claimed, scheduler))
        written += write_joined_outputs(job, receipts, folder, video=video)
    resumed = sum(receipt.figures["scans"] for receipt in receipts if receipt.resumed)
    return ColorizeResult(tuple(file for file in written if file.exists()), resumed=resumed, **counts)


def _open(rig: Rig, calibration: Calibration, options: ColouringOptions) -> CalibratedRecording:
    if not options.box_depth > 0:
        raise InputError(f"The box filter's depth must be above 0 m, not {options.box_depth}. Try 0.5.")
    if options.map_voxel is not None and not 0.001 <= options.map_voxel <= 10:
        raise InputError(f"The map's voxel must be 0.001 to 10 m, not {options.map_voxel}. Try 0.1.")
    if options.frame is not None:
        require_choice("frame", options.frame, calibration.tree.frames)
    lidars, cameras = (calibrated(rig, calibration, kind, 1) for kind in ("LiDAR", "camera"))
    drive = CalibratedRecording(rig, calibration, lidars, cameras)
    drive.follow_lidars(even_if_standing=bool(options.map_voxel))
    if options.map_voxel and drive.trajectory is None:
        raise InputError(
            f"{rig.path}: a map needs the vehicle's poses. Add a sensor of type navigation, or for LiDAR odometry give "
            "scans with times, less than a second apart."
        )
    return drive


def _warn_of_unpaired(drive: CalibratedRecording, paired: int) -> None:
    scans = sum(len(drive.recording.samples[name]) for name in drive.lidars)
    if paired < scans:
        warn(f"{scans - paired} of {scans} scans pair with no image, and get no cloud. 'rigcal sync' shows the pairs.")
