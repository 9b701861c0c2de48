"""GenICam cameras, on the simulated producer that the genicam package ships. It has no clock and no lines."""

from pathlib import Path
from threading import Event
from types import SimpleNamespace

import numpy as np
import pytest

from rigcal.config.rig import read_rig
from rigcal.errors import InputError
from rigcal.recording.recording import open_recording
from rigcal.sensors.cameras.genicam import GenicamCamera, image_of
from rigcal.workflows.record import record
from tests.sources.helpers import running, wait_until, write_rig

genicam = pytest.importorskip("genicam", reason="the extra 'genicam' is not installed")
VIKY = str(Path(genicam.__file__).with_name("viky.cti"))


def camera(serial, **options):
    return {"data": f"genicam://{serial}", "options": {"cti": VIKY, **options}}


def test_two_cameras_of_one_producer_are_recorded_with_their_nodes_set(tmp_path):
    grey = camera(1, nodes=[{"PixelFormat": "Mono8"}, {"Width": 320}])
    rig, folder, stop = write_rig(tmp_path, left=camera(0), right=grey), tmp_path / "out", Event()
    with running(lambda _: (wait_until(lambda: len(list(folder.glob("*/000003.png"))) == 2), stop.set())):
        recording = open_recording(read_rig(record(rig.path, folder, stop=stop).rig))
    assert (recording.image("left", 1).shape, recording.image("right", 1).shape) == ((400, 400, 3), (400, 320))
    # The first of these cameras shows a red ball.
    assert recording.image("left", 1).sum(axis=(0, 1)).argmax() == 2


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (camera(77), "serial numbers: 0, 1, 2"),
        (camera(0, nodes={"Widht": 3}), "Did you mean 'Width'"),
        (camera(0, nodes={"PixelFormat": "Mono9"}), "(?s)cannot be set.*Did you mean 'Mono8'"),
        (camera(0, nodes={"Width": "wide"}), "Width cannot be set"),
        (camera(0, pps_line=1), "ChunkSelector cannot be set to 'LineStatusAll'"),
        (camera(0, cti="none.cti"), "none.cti: no such file"),
        (camera(0, cti="rig.yaml"), "rig.yaml"),
    ],
)
def test_mistakes_are_named(keys, message, tmp_path):
    with pytest.raises(InputError, match=message):
        record(write_rig(tmp_path, left=keys).path, tmp_path / "out", seconds=5)


class Triggered:
    """A camera at 10 Hz, whose line 2 is high for two frames of each second. Frame 14 is lost."""

    timestamp_frequency = 125_000_000

    def __init__(self):
        self.module, self._line = SimpleNamespace(frame_id=4), SimpleNamespace(value=0)
        self.remote_device = SimpleNamespace(node_map=SimpleNamespace(ChunkLineStatusAll=self._line))
        component = SimpleNamespace(data_format="Mono12", data=np.full(6, 4000, np.uint16), width=3, height=2)
        self.payload = SimpleNamespace(components=[component])

    def try_fetch(self, timeout):
        self.module.frame_id += 2 if self.module.frame_id == 13 else 1
        self.timestamp = self.module.frame_id * 12_500_000
        self._line.value = 0b001 | 0b100 * (self.module.frame_id % 10 < 2)
        return self

    def __enter__(self):
        return self

    def __exit__(self, *_):
        pass


def test_the_devices_clock_and_line_reach_the_samples(tmp_path):
    source = GenicamCamera(write_rig(tmp_path, left=camera(0, pps_line=2)).cameras["left"])
    frames = source._frames(Triggered(), Event())
    samples = [next(frames)[0] for _ in range(28)]
    assert [sample.device_time for sample in samples if sample.pps] == [1, 2, 3]
    assert (source.link.lost, source.link.pps, next(frames)[1].max()) == (1, "locked", 4000)


def test_a_bayer_pattern_is_named_by_its_first_row():
    mosaic = np.tile(np.array([[200, 90], [90, 10]], np.uint8), (4, 4))
    image = image_of(SimpleNamespace(data_format="BayerRG8", data=mosaic.ravel(), width=8, height=8), "")
    assert image[4, 4].tolist() == [10, 90, 200]
