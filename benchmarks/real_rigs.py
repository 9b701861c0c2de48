"""Scoring a result on the real camera-LiDAR recordings, and taking part of one."""

import importlib
import re
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import yaml

import rigcal
from rigcal.geometry.transform import Transform, local_coordinates


def score(data, name, result, own_intrinsics_in=None):
    """By the data's own scorer, which shares no code with rigcal."""
    sys.path.insert(0, str(data.parent / "tools"))
    scorer = importlib.import_module("score_pattern")
    sys.path.pop(0)
    path = data / name / "reference.yaml"
    reference = yaml.safe_load(path.read_text())
    camera, matrix = result.camera(reference["camera"]), result.transform(reference["camera"], "lidar").matrix
    if own_intrinsics_in:
        reference |= {
            "fx_fy_cx_cy": camera.parameters[:4].tolist(),
            "distortion": camera.distortion.tolist(),
            "rough": matrix[:3].tolist(),
            "views": [[str(data / name / file) for file in view] for view in reference["views"]],
        }
        path = own_intrinsics_in / "reference.yaml"
        path.write_text(yaml.safe_dump(reference))
    return scorer.score(matrix, *scorer.load_views(path), result.lidar("lidar").correct)


def dense_gap(result):
    """Degrees and millimetres from the transform that is published with dense-no-rings."""
    published = Transform(
        [
            [-0.523899, 0.851678, -0.013232, -0.194578],
            [0.117787, 0.057052, -0.991399, 0.032626],
            [-0.843597, -0.520951, -0.130206, -0.093925],
        ]
    )
    angle, distance = published.difference(result.transform("camera", "lidar"))
    return np.degrees(angle), 1e3 * distance


def view_numbers(data, name):
    """The numbers in the names of the views' files."""
    reference = yaml.safe_load((data / name / "reference.yaml").read_text())
    return sorted(_number(Path(image)) for image, _ in reference["views"])


def part_of(data, name, folder, numbers):
    """The rig.yaml of a recording that holds only these views."""
    source = data / name
    for file in source.rglob("*.*"):
        if file.parent == source or _number(file) in numbers:
            link = folder / file.relative_to(source)
            link.parent.mkdir(parents=True, exist_ok=True)
            link.symlink_to(file)
    return folder / "rig.yaml"


def _number(path):
    return int(re.search(r"\d+", path.name)[0])


class SplitGap(NamedTuple):
    degrees: float
    millimetres: float
    chi_square: float


def split_gaps(data, name):
    """How far the results from two disjoint halves of the views lie apart, for eight ways to halve them."""
    camera = yaml.safe_load((data / name / "reference.yaml").read_text())["camera"]
    numbers = np.array(view_numbers(data, name))
    orders = {"alternate": np.r_[numbers[::2], numbers[1::2]], "near and far": numbers}
    orders |= {f"random {seed}": np.random.default_rng(seed).permutation(numbers) for seed in range(6)}
    gaps = {}
    for label, order in orders.items():
        with tempfile.TemporaryDirectory() as scratch:
            halves = enumerate(np.array_split(order, 2))
            fits = [
                rigcal.calibrate(part_of(data, name, Path(scratch, str(n)), half), force=True) for n, half in halves
            ]
        step = local_coordinates(*(fit.transform(camera, "lidar") for fit in fits))
        chi_square = step @ np.linalg.solve(sum(fit.covariance(camera, "lidar") for fit in fits), step)
        angle, distance = np.linalg.norm(step.reshape(2, 3), axis=1)
        gaps[label] = SplitGap(np.degrees(angle), 1e3 * distance, chi_square)
    return gaps
