"""Fusion against ray-cast truth, for the tests and the benchmark."""

from collections import defaultdict
from dataclasses import replace
from functools import lru_cache

import numpy as np

from rigcal.arrays import unit
from rigcal.formats.clouds.pcd import encode_pcd
from rigcal.fusion.visibility import Shot, Sweep, project_visible
from rigcal.sensors.lidars.ply import read_ply
from rigcal.simulation.drives import write_drive
from rigcal.simulation.motion import Drive
from rigcal.simulation.rendering import Renderer
from rigcal.simulation.rigs import demo_car
from rigcal.simulation.scoring import true_calibration
from rigcal.simulation.streets import street
from rigcal.workflows.colorize import colorize
from rigcal.workflows.read_scans import read_scans

# Metres by which the camera's ray must stop short of a point for that to be hidden. At the larger, a point just over
# the edge of its own object counts as visible: the colour it takes is that object's.
SLACKS = (0.02, 0.3)


def plain_car(beams, image_size, seed=0, **lidar):
    """The demo's car without its windshield, so that its true calibration is exact."""
    car = demo_car(seed, beams=beams, image_size=image_size)
    cameras = {name: replace(camera, glass=None, known=True) for name, camera in car.cameras.items()}
    return replace(car, cameras=cameras, lidars={"lidar": replace(car.lidars["lidar"], **lidar)})


def read_cloud(path):
    """Points, colours and all fields of a PLY file."""
    fields = np.rec.fromarrays(list((columns := read_ply(path)).values()), names=list(columns))
    points, colours = (np.column_stack([fields[n] for n in names]) for names in ("xyz", ("red", "green", "blue")))
    return points, colours, fields


@lru_cache(maxsize=4)
def street_renderer(seed, image_size):
    """The left camera's view of a seed's street, which is the same for any LiDAR and is slow to draw."""
    car = plain_car(16, image_size, seed)
    return Renderer(car.cameras["left"], car.mounts["left"], street(np.random.default_rng(seed)))


def occlusion_table(beams, seeds, image_size=(1280, 800)):
    """For each filter and slack: hidden points removed and in all, then visible points kept and in all."""
    table = defaultdict(int)
    for seed in seeds:
        car, rng = (
            plain_car(beams, image_size, seed, noise=0, range_offset=0, beam_spread=0),
            np.random.default_rng(seed),
        )
        scene, lidar, camera = street(rng), car.mounts["lidar"], car.mounts["left"]
        exact = car.lidars["lidar"].scan(scene, lidar, rng).points
        noisy = exact + unit(exact) * rng.normal(0, 0.015, (len(exact), 1))
        image = street_renderer(seed, image_size).picture(rng)
        shot = Shot(true_calibration(car).camera("left"), camera, image)
        for method in ("footprint", "box"):
            ((seen,),) = project_visible([Sweep(noisy, noisy, lidar)], [shot], method)
            for slack in SLACKS:
                visible, kept = (
                    scene.in_sight(camera.translation, lidar.apply(exact[seen.indices]), slack),
                    seen.visible,
                )
                table[method, slack] += np.sum([~kept & ~visible, ~visible, kept & visible, visible], axis=1)
    return table


def motion_errors(folder):
    """How far the worst coloured point of a fast drive lies from its true place: uncorrected, then corrected."""
    car, drive = plain_car(16, (320, 200), noise=0, range_offset=0, beam_spread=0), Drive(15, 0.3, 1.7e9)
    # The second camera looks back, at the points measured furthest in time from the image.
    behind = Drive(yaw_rate=np.pi).world_from_vehicle(1) @ car.mounts["right"]
    car, scene = replace(car, mounts={**car.mounts, "right": behind}), street(np.random.default_rng(0))
    rig = write_drive(car, scene, drive, folder, 2)
    worst = np.zeros(2)
    for path in colorize(rig, true_calibration(car), folder / "out").files:
        points, _, fields = read_cloud(path)
        (raw,) = read_scans(folder / "drive" / "lidar" / f"{path.stem}.pcd")
        # A point is known by its firing and its beam.
        keys = [
            np.searchsorted(raw.time, t - 1e-5) * 16 + ring
            for t, ring in ((raw.time, raw.ring), (fields["time"], fields["ring"]))
        ]
        measured = raw.points[np.searchsorted(*keys)]
        in_world = drive.to_world(car.mounts["lidar"].apply(measured), fields["time"])
        truth = (drive.world_from_vehicle(float(path.stem) + 0.05) @ car.mounts["lidar"]).inverse().apply(in_world)
        worst = np.maximum(worst, [np.linalg.norm(own - truth, axis=1).max() for own in (measured, points)])
    return worst


def lengthen(folder, scans, start):
    """Turn a simulated drive into one that repeats each sensor's first sample at 10 Hz."""
    for sensor in ("lidar", "left", "right"):
        first, *later = sorted((folder / "drive" / sensor).iterdir())
        for path in later:
            path.unlink()
        if sensor == "lidar":
            # Times that count from the scan's start hold for every copy of it.
            (scan,) = read_scans(first)
            first.write_bytes(encode_pcd(replace(scan, time=scan.time - scan.time.min())))
        for index in range(1, scans):
            first.with_stem(f"{float(first.stem) + index / 10:.3f}").hardlink_to(first)
    rows = [f"{start + index / 10:.3f},{index},0,0,0,0,0,1\n" for index in range(scans + 1)]
    (folder / "drive" / "poses.csv").write_text("time,x,y,z,qx,qy,qz,qw\n" + "".join(rows))
