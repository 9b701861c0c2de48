"""Scoring a result on the real camera-LiDAR recordings, and taking part of one."""

import importlib.util

import yaml


def score(data, name, result, own_intrinsics_in=None):
    """By the data's own scorer, which shares no code with rigcal."""
    spec = importlib.util.spec_from_file_location("score_boards", data.parent / "tools" / "score_boards.py")
    scorer = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(scorer)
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


def acfr_part(data, folder, poses):
    folder.mkdir()
    source = data / "acfr-vlp16"
    for name in ("rig.yaml", "camera_info.yaml"):
        (folder / name).symlink_to(source / name)
    for kind, pattern in (("images", "pose{}.png"), ("pcd", "pose{}_full.pcd")):
        (folder / kind).mkdir()
        for name in map(pattern.format, poses):
            (folder / kind / name).symlink_to(source / kind / name)
    return folder / "rig.yaml"
