"""What a windshield study found, in words."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

from rigcal.registration.windshield.camera import CameraStudy, best_lens
from rigcal.registration.windshield.fusion import DISTANCES, IGNORED, MODELLED, FusionError
from rigcal.registration.windshield.pair import DEPTHS, PairStudy
from rigcal.verdict import Finding, Verdict


def judge_study(cameras: Sequence[CameraStudy], pairs: Sequence[PairStudy]) -> Verdict:
    findings = [finding for study in cameras for finding in _camera(study)]
    return Verdict(tuple(dict.fromkeys([*findings, *(finding for pair in pairs for finding in _pair(pair))])))


def judge_fusion(cameras: Mapping[str, Sequence[FusionError]]) -> Iterator[Finding]:
    for name, errors in cameras.items():
        at_distance = {error.way: error for error in errors if error.distance == DISTANCES[1]}
        ignored, modelled = at_distance[IGNORED], at_distance[MODELLED]
        message = (
            f"With the glass of camera '{name}' ignored, a LiDAR's point at {ignored.distance:g} m lands "
            f"{ignored.rms_px:.1f} px ({ignored.rms_cm:.0f} cm) from its pixel. "
            f"Modelled, it is about {modelled.rms_px:.1f} px."
        )
        yield Finding("note", "fusion", message)


def _camera(study: CameraStudy) -> Iterator[Finding]:
    name, inside = study.recording.name, study.sides["inside"]
    for side, fit in study.sides.items():
        yield from (replace(finding, message=f"{side.title()}: {finding.message}") for finding in fit.findings)
    lens = best_lens(inside)
    if lens is None or inside.camera is None or any(finding.severity == "failure" for finding in inside.findings):
        return
    if study.glass is not inside and study.bare:
        for finding in study.glass.findings:
            if finding.code not in {other.code for other in inside.findings}:
                yield replace(finding, message=f"Over the bare lens: {finding.message}")
    if inside.camera.model == "windshield":
        message = (
            f"The glass matters for camera '{name}': a plain lens ({lens.camera.model}) misses left-out views "
            f"by {lens.left_out_rms:.2f} px, and the windshield model by {inside.left_out_rms:.2f} px."
        )
        yield Finding("note", "glass", message, "Calibrate it behind the glass, with 'model: windshield' or 'auto'.")
    else:
        message = (
            f"On the boards of camera '{name}', the windshield model gains too little over a plain lens "
            f"({lens.camera.model}, {lens.left_out_rms:.2f} px on left-out views) for 'auto' to take it."
        )
        advice = "Calibrate it behind the glass, with boards out to the image's edges, where glass shows most."
        yield Finding("note", "no_glass", message, advice)
    if study.bare is None:
        message = f"The bare lens of camera '{name}' is not known, so its fields lack what a lens can imitate."
        yield Finding("note", "no_outside", message, "Record it without the glass too, and pass that rig as --outside.")


def _pair(pair: PairStudy) -> Iterator[Finding]:
    for error in pair.depth_errors:
        if error.depth == DEPTHS[-1]:
            size = f"{error.typical:.2g} m" if error.typical < error.depth else "more than the range itself"
            message = f"{' and '.join(pair.names)}, {error.way}: depth at {error.depth:g} m is typically off by {size}."
            yield Finding("note", "depth", message)
