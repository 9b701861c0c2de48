"""How fresh `capture`'s page is, and whether its memory grows: two 1936 x 1216 cameras and 128 beams, at 10 Hz.

They come through foxglove-sdk's server, which shares the cores. The last view is undone whenever the solve rests, so
that it runs all along. The states are fetched as the page fetches them, with no browser.

Usage: python -m benchmarks.live_page [MINUTES]
"""

import json
import os
import struct
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from threading import Event, Thread
from urllib.request import urlopen

import foxglove
import numpy as np
import psutil

from rigcal.files.yaml_files import dump_yaml
from rigcal.models.scan import Scan
from rigcal.simulation.capture import Capture, simulate
from rigcal.simulation.recording_bags import Message, image_message, serialised, stamped
from rigcal.simulation.rendering import Renderer
from rigcal.simulation.rigs import demo_car

_VIEWS = 12
_PERIOD = 0.1
_FRAMES_A_POSE = 25
_MEMORY_EVERY = 5.0
# In pixels: the board has gone to its next pose.
_JUMP = 10


def cloud_message(scan: Scan) -> Message:
    values = np.column_stack([scan.points, scan.intensity, scan.ring]).astype("<f4")
    names = ("x", "y", "z", "intensity", "ring")
    fields = [{"name": name, "offset": 4 * at, "datatype": 7, "count": 1} for at, name in enumerate(names)]
    layout = {"height": 1, "width": len(values), "point_step": 4 * len(names), "fields": fields}
    return stamped("/lidar", "sensor_msgs/PointCloud2", 0, data=values.view("u1").ravel(), **layout)


class Car:
    """``moved_at`` is when the board last went to another pose."""

    def __init__(self, truth: Capture) -> None:
        self.moved_at, self.stop = 0.0, Event()
        rig, rng = truth.rig, np.random.default_rng(0)
        poses = [[cloud_message(view.scans["lidar"])] for view in truth.views]
        for name, camera in rig.cameras.items():
            renderer = Renderer(camera, rig.mounts[name], truth.scene)
            for messages, view in zip(poses, truth.views, strict=True):
                messages.append(image_message(f"/{name}", 0, renderer.picture(rng, view.props)[..., 1]))
        self._poses = [[serialised(message, "cdr") for message in messages] for messages in poses]
        self._channels = [
            foxglove.Channel(
                one.topic, schema=foxglove.Schema(name=one.type, encoding="ros2msg", data=b" "), message_encoding="cdr"
            )
            for one in poses[0]
        ]

    def publish(self) -> None:
        start, frame = time.time(), 0
        while not self.stop.wait(max((now := start + frame * _PERIOD) - time.time(), 0)):
            if frame % _FRAMES_A_POSE == 0:
                self.moved_at = now
            stamp = struct.pack("<II", int(now), int(now % 1 * 1e9))
            for channel, content in zip(self._channels, self._poses[frame // _FRAMES_A_POSE % _VIEWS], strict=True):
                channel.log(content[:4] + stamp + content[12:])
            frame += 1


def watch(url: str, car: Car, process: psutil.Process, seconds: float) -> None:
    ages, delays, memory = [], [], list[tuple[float, float]]()
    after, outline, image_time, solving, undone_at = 0, None, 0.0, 0, 0.0
    start = time.time()
    while (elapsed := time.time() - start) < seconds:
        state = json.load(urlopen(url.replace("/?", f"/state?after={after}&")))
        now, after, cameras = time.time(), state["sequence"], state["cameras"]
        if all("time" in camera for camera in cameras) and cameras[0]["time"] > image_time + _PERIOD / 10:
            image_time = cameras[0]["time"]
            ages.append(now - min(camera["time"] for camera in cameras))
            solving += state["solving"]
            board = cameras[0]["board"]
            if board and outline and np.abs(np.subtract(board, outline)).max() > _JUMP:
                delays.append(now - car.moved_at)
            outline = board
        if state["views"] >= _VIEWS - 2 and not state["solving"] and now - undone_at > 1:
            urlopen(url.replace("/?", "/undo?"), b"").close()
            undone_at = now
        if elapsed > _MEMORY_EVERY * len(memory):
            family = [process, *process.children()]
            memory.append((elapsed, sum(one.memory_info().rss for one in family) / 1e6))
    cores = [sum(one.cpu_times()[:2]) / seconds for one in (process, *process.children())]
    print(f"{len(ages) / seconds:.1f} new states a second, with the solve running in {solving / len(ages):.0%}")
    for label, values in (("an image's age", ages), ("from a move to the page", delays)):
        median, high, worst = np.quantile(values, (0.5, 0.95, 1))
        print(f"{label}: {median:.2f} s in the median, 95% under {high:.2f}, at worst {worst:.2f}")
    quarters = np.array_split([megabytes for _, megabytes in memory], 4)
    print(f"MB in each quarter, median and most: {[(round(np.median(one)), round(one.max())) for one in quarters]}")
    print(
        f"cores used to listen and serve, to watch, and to solve: {np.round(cores, 2)}; load {os.getloadavg()[2]:.1f}"
    )


def main() -> None:
    seconds = 60 * float(sys.argv[1] if sys.argv[1:] else 20)
    truth = simulate(demo_car(beams=128, image_size=(1936, 1216)), _VIEWS)
    car, server = Car(truth), foxglove.start_server(host="127.0.0.1", port=0, message_backlog_size=16)
    Thread(target=car.publish, daemon=True).start()
    kinds = {"lidar": {"type": "lidar"}} | {
        name: {"type": "camera", "model": "windshield"} for name in truth.rig.cameras
    }
    sensors = {name: {**keys, "data": f"ws://127.0.0.1:{server.port}", "topic": name} for name, keys in kinds.items()}
    with tempfile.TemporaryDirectory() as folder:
        rig = Path(folder) / "live.yaml"
        rig.write_text(dump_yaml({"target": truth.boards[0].target, "sensors": sensors}))
        command = [sys.executable, "-m", "rigcal", "capture", str(rig), "-o", f"{folder}/out"]
        environment = os.environ | {"XDG_CACHE_HOME": folder}
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=environment) as process:
            try:
                watch(process.stdout.readline().split()[1], car, psutil.Process(process.pid), seconds)
            finally:
                process.terminate()
                process.communicate()
    car.stop.set()
    server.stop()


if __name__ == "__main__":
    main()
