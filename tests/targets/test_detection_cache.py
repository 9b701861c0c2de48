"""What is remembered, between runs and within one, is what would have been found again."""

import numpy as np
import pytest

from rigcal.config.rig import read_rig
from rigcal.simulation.capture import simulate
from rigcal.simulation.folder import write_capture
from rigcal.simulation.rigs import untidy_rig
from rigcal.workflows.detection import detector, memory
from rigcal.workflows.detection.observe import observe


@pytest.fixture
def rig(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    return read_rig(write_capture(simulate(untidy_rig(0), 3), tmp_path / "capture"))


def candidates(seen):
    return [
        vars(found) | {"lidar_from_outline": found.lidar_from_outline.matrix}
        for view in seen.views
        for found in view.scans["lidar"]
    ]


def test_a_second_run_gets_the_same_candidates_without_a_search(rig, monkeypatch):
    fresh = candidates(observe(rig, cache=False))
    observe(rig)
    monkeypatch.delattr(detector, "find_board_in_scan")
    assert fresh
    np.testing.assert_equal(candidates(observe(rig)), fresh)


def test_a_damaged_entry_is_searched_again(rig, tmp_path):
    first = candidates(observe(rig))
    entries = list((tmp_path / "cache").rglob("*.arrays"))
    for entry in entries:
        content = bytearray(entry.read_bytes())
        content[len(content) // 2] ^= 0xFF
        entry.write_bytes(content)
    assert entries
    np.testing.assert_equal(candidates(observe(rig)), first)


def test_scans_that_memory_has_no_room_for_are_read_again(rig, monkeypatch):
    roomy = observe(rig)
    monkeypatch.setattr(memory, "MAX_BYTES", 0)
    full = observe(rig)
    view = roomy.views[0].name
    assert roomy.scan(view, "lidar") is roomy.scan(view, "lidar")
    assert full.scan(view, "lidar") is not full.scan(view, "lidar")
    np.testing.assert_equal(vars(full.scan(view, "lidar")), vars(roomy.scan(view, "lidar")))
