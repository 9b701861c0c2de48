from dataclasses import replace

import numpy as np
import pytest

from rigcal.errors import RigcalWarning
from rigcal.sensors.gnss import GnssLog, GnssReport
from rigcal.simulation.recording_clocks import HostClock, TriggeredCamera
from rigcal.sync.clock import Stamps
from rigcal.sync.findings import clock_findings
from rigcal.sync.nmea import nmea_time
from rigcal.sync.streams import Stream
from rigcal.sync.timeline import fit_clocks
from tests.sources.helpers import MIDNIGHT

HOST = HostClock(offset=0.3, jitter=0.02)
CAMERA = TriggeredCamera(drift=80e-6, dropped_share=0.1)


def film(camera=CAMERA, host=HOST, seed=0, duration=30):
    return camera.record(MIDNIGHT - 15.35, duration, host, np.random.default_rng(seed))


def stream_of(frames, *, device=True, pulses=True):
    stamps = Stamps(frames.host, frames.device if device else None, np.flatnonzero(frames.pps & pulses))
    return Stream(stamps, np.arange(len(frames.host)))


def clock_of(frames, **parts):
    return fit_clocks({"camera": stream_of(frames, **parts)})["camera"]


def lidar(host, utc, counter, states, sentence=""):
    stamps = host.stamp(utc, np.random.default_rng(1))
    reports = [
        GnssReport(at - 1, stamps[at], counter[at], state, sentence if at == 0 else "")
        for at, state in enumerate(states)
    ]
    return Stream(Stamps(stamps, counter), np.arange(len(utc)), GnssLog(reports))


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("pulse_period", [1, 2])
@pytest.mark.parametrize("wrap", [np.inf, 2**32 / 1e6, 2**32 / 1e9, 4301.234567])
def test_every_frame_within_a_tenth_of_a_millisecond(seed, pulse_period, wrap):
    frames = film(replace(CAMERA, pulse_period=pulse_period, wrap=wrap, device_start=4285), seed=seed)
    clock = clock_of(frames)
    assert np.abs(clock.utc - frames.utc).max() < 1e-4
    assert clock.pulse_period == pulse_period
    assert clock.dropped.sum() == round(np.ptp(frames.utc) * 20) + 1 - len(frames.utc)
    assert clock.missed_pulses == np.ptp(frames.utc[frames.pps]) / pulse_period + 1 - frames.pps.sum()
    assert (clock.host_offset, clock.jitter) == pytest.approx((0.3, 0.02), abs=0.004)
    assert clock.drift == pytest.approx(80e-6, abs=2e-6)


def test_a_drift_that_changes_is_followed():
    frames = film(duration=600)
    frames = replace(frames, device=frames.device + 0.002 * np.sin((frames.utc - MIDNIGHT) / 100))
    assert np.abs(clock_of(frames).utc - frames.utc).max() < 1e-4


def test_a_flag_on_the_wrong_frame_is_ignored():
    frames = film()
    for pulse in np.flatnonzero(frames.pps)[[0, 9]]:
        frames.pps[pulse : pulse + 2] = False, True
    assert np.abs(clock_of(frames).utc - frames.utc).max() < 1e-4


def test_flags_that_keep_no_beat_fall_back_to_the_host():
    frames = film()
    frames.pps[:] = np.arange(len(frames.pps)) % 97 == 0
    with pytest.warns(RigcalWarning, match="whole seconds"):
        assert clock_of(frames).basis == "host"


@pytest.mark.parametrize(("jitter", "dropped_share"), [(0.02, 0), (0.004, 0.1)])
def test_without_a_device_clock_frames_divide_the_pulses_evenly(jitter, dropped_share):
    frames = film(TriggeredCamera(pulse_period=2, dropped_share=dropped_share), HostClock(0.3, jitter))
    assert np.abs(clock_of(frames, device=False).utc - frames.utc).max() < 1e-4


def test_without_a_device_clock_drops_in_heavy_jitter_are_owned_up_to():
    frames = film(replace(CAMERA, dropped_share=0.03))
    clock = clock_of(frames, device=False)
    errors = np.abs(clock.utc - frames.utc)
    assert np.mean(errors < 1e-4) > 0.9
    assert errors.max() <= clock.error + 1e-6


@pytest.mark.parametrize("device", [True, False])
def test_without_pulses_host_time_is_used_and_said(device):
    frames = film()
    clock = clock_of(frames, device=device, pulses=False)
    assert np.abs(clock.utc - frames.utc - 0.3).max() < (0.005 if device else 0.1)
    assert clock.error == pytest.approx(0.02, rel=0.25)
    assert "host time is used" in clock_findings("camera", clock)[0].message


@pytest.mark.parametrize("pulses", [True, False])
def test_a_locked_lidar_corrects_a_host_that_is_far_off(pulses):
    host, utc = HostClock(4000.7, 0.02), MIDNIGHT + np.arange(-160, 160) / 10
    frames = film(host=host)
    locked = lidar(host, utc, utc % 3600, ["locked"] * 320, "$GNRMC,235943.00,A,6011.1,N,02449.5,E,0,0,311223,,,A")
    clocks = fit_clocks({"camera": stream_of(frames, pulses=pulses), "lidar": locked})
    assert np.abs(clocks["lidar"].utc - utc).max() < 1e-6
    assert np.abs(clocks["camera"].utc - frames.utc).max() < (1e-4 if pulses else 0.006)


@pytest.mark.parametrize(("scan_host", "is_from_host"), [(HostClock(), False), (HOST, False), (HostClock(0.3), True)])
def test_the_hosts_offset_is_taken_only_from_the_hosts_stamps(scan_host, is_from_host):
    utc = MIDNIGHT + np.arange(-100, 100) / 10
    scans = Stream(Stamps(scan_host.stamp(utc, np.random.default_rng(1))), np.arange(200), is_from_host=is_from_host)
    assert abs(np.median(fit_clocks({"camera": stream_of(film()), "lidar": scans})["lidar"].utc - utc)) < 0.005


def test_a_lidar_that_locks_late_and_hears_no_sentence():
    utc = MIDNIGHT + np.arange(-100, 100) / 10
    counter = utc % 3600 % 1 + np.arange(200) // 10 + np.where(np.arange(200) < 50, 1799.63, 1800)
    clock = fit_clocks({"lidar": lidar(HostClock(0.3, 1e-4), utc, counter, ["synchronising"] * 50 + ["locked"] * 150)})[
        "lidar"
    ]
    assert np.abs(clock.utc - utc).max() < 1e-4
    assert "first gained at 2023-12-31 23:59:55" in clock_findings("lidar", clock)[0].message


@pytest.mark.parametrize(
    ("sentence", "seconds"),
    [
        ("$GPRMC,235959.50,A,6011.1,N,02449.5,E,0,0,311223,,,A", -0.5),
        ("$GLRMC,000001,A,6011.1,N,02449.5,E,0,0,010124,,", 1),
        ("$GNGGA,235959.00,6011.1,N,02449.5,E,1,08,0.9,5.4,M,46.9,M,,", -1),
        ("$BDZDA,000002.00,01,01,2024,00,00", 2),
        ("$GPRMC,235959.50,V,,,,,,,311223,,,N", None),
        ("$GPRMC,235959.50,A,6011.1,N,02449.5,E,0,0,311223,,,A*00", None),
        ("$GPRMC,2359,A,,,,,,,991223", None),
        ("$PUBX,00", None),
        ("\ufffd", None),
    ],
)
def test_sentences(sentence, seconds):
    assert nmea_time(sentence, MIDNIGHT + 5) == (None if seconds is None else MIDNIGHT + seconds)
