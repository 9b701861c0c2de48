"""mrcal's splined model on the views in an .npz file. It runs under the Python that mrcal is installed for.

Prints the seconds from corners to model, and the truth error. The stages are those of mrcal-calibrate-cameras.
"""

import sys
import time

import mrcal
import numpy as np

from benchmarks.truth_error import truth_error

given = np.load(sys.argv[1])
size, focal, count = given["image_size"], float(given["focal"]), len(given["corners"])
frames = np.array([(view, 0) for view in range(count)], np.int32)
# Its seeding skips corners that are NaN, and its solver those of negative weight.
seen = np.where(given["corners"][..., 2:] > 0, given["corners"], np.nan)
start = time.perf_counter()
intrinsics, _, poses = mrcal.seed_stereographic([size], focal, frames, seen, 0.1)
problem = {
    "intrinsics": intrinsics,
    "extrinsics_rt_fromref": np.zeros((0, 6)),
    "frames_rt_toref": poses,
    "points": None,
    "observations_board": given["corners"],
    "indices_frame_camintrinsics_camextrinsics": np.array([(view, 0, -1) for view in range(count)], np.int32),
    "observations_point": None,
    "indices_point_camintrinsics_camextrinsics": None,
    "imagersizes": np.array([size], np.int32),
    "calibration_object_spacing": 0.1,
    "do_optimize_calobject_warp": False,
}
field_deg = round(2 * np.degrees(np.arctan(size[0] / 2 / focal))) + 10
model = f"LENSMODEL_SPLINED_STEREOGRAPHIC_order=3_Nx=16_Ny=11_fov_x_deg={field_deg}"
for core in (False, True):
    mrcal.optimize(
        **problem,
        lensmodel="LENSMODEL_STEREOGRAPHIC",
        do_optimize_intrinsics_core=core,
        do_apply_outlier_rejection=False,
    )
problem["intrinsics"] = np.hstack([problem["intrinsics"], np.zeros((1, mrcal.lensmodel_num_params(model) - 4))])
mrcal.optimize(**problem, lensmodel=model, do_optimize_intrinsics_core=False, do_apply_outlier_rejection=True)
seconds = time.perf_counter() - start
print(seconds, truth_error(lambda points: mrcal.project(points, model, problem["intrinsics"][0]), given["truth"]))
