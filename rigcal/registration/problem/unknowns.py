"""The problem's unknowns. Each has a key: what kind it is, and whose."""

from rigcal.arrays import Floats
from rigcal.models.optics.camera import Camera
from rigcal.models.optics.windshield import WindshieldCamera

# A step of the sensor's pose against the reference frame, as ``retract`` takes it.
POSE = "pose"
# In seconds. A pixel is exposed at stamp + time offset + readout * (row / height - 1/2).
TIME_OFFSET = "time_offset"
READOUT = "readout"
# The ``parameters`` of a camera's lens, without the glass before it.
LENS = "lens"


def lens_of(camera: Camera) -> Camera:
    return camera.lens if isinstance(camera, WindshieldCamera) else camera


def with_lens(camera: Camera, parameters: Floats) -> Camera:
    """The camera with these numbers for its lens. The glass stays."""
    if not isinstance(camera, WindshieldCamera):
        return camera.with_parameters(parameters)
    return WindshieldCamera.of(camera.lens.with_parameters(parameters), camera.pane, camera.spline.knots)
