"""What the page is told, as JSON's types."""

import base64
import time
from typing import Any

import numpy as np

from rigcal.arrays import Floats
from rigcal.registration.guidance.pixel_uncertainty import RANGES
from rigcal.workflows.capture.guide import GOAL
from rigcal.workflows.capture.session import Session


def live_state(session: Session) -> dict[str, Any]:
    hint, unplaced = session.hint, session.itinerary.unplaced
    waiting = f"Not placed yet: {', '.join(unplaced)}." if unplaced and session.guide.poses else ""
    history = [[views, *(sigmas[at] for at in RANGES)] for views, sigmas in session.history.items()]
    return {
        "phase": "live",
        "headline": hint.headline,
        "detail": hint.detail,
        "tone": hint.tone,
        "views": len(session.sight.views),
        "solving": session.is_solving,
        "enough": session.guide.is_enough,
        "doubt": f"{waiting} {session.guide.doubt}".strip(),
        "goal": GOAL,
        "history": [row for row in history if np.isfinite(row).all()],
        "cameras": [_camera(session, name) for name in session.rig.cameras],
        "sensors": [_sensor(session, name) for name in session.feeds],
    }


def closing_state(phase: str, headline: str, detail: str, tone: str, has_report: bool = False) -> dict[str, Any]:
    return {"phase": phase, "headline": headline, "detail": detail, "tone": tone, "report": has_report}


def _camera(session: Session, name: str) -> dict[str, Any]:
    sight, target = session.sight.cameras.get(name), session.itinerary.target
    if sight is None:
        return {"name": name}
    state = {
        "name": name,
        "size": sight.size,
        # In Unix seconds: when the image reached this computer.
        "time": time.time() - time.monotonic() + sight.time,
        "jpeg": base64.b64encode(sight.jpeg).decode(),
        "board": _points(sight.outline),
    }
    if target and target.camera == name:
        state |= {"target": _points(target.outline), "nearer_edge": target.nearer_edge}
    return state


def _points(outline: Floats | None) -> list[list[float]] | None:
    return None if outline is None or not np.isfinite(outline).all() else outline.round(1).tolist()


def _sensor(session: Session, name: str) -> dict[str, Any]:
    feed, link, sight = session.feeds[name], session.feeds[name].link, session.sight
    if name in session.rig.lidars:
        lines = sight.lines.get(name)
        board = "" if name not in sight.lines else "seen" if lines is None else f"{lines} line{'s' * (lines != 1)}"
    else:
        board = "seen" if name in sight.cameras and sight.cameras[name].outline is not None else ""
    return {
        "name": name,
        "is_lidar": name in session.rig.lidars,
        "rate": round(feed.rate, 1),
        "lost": f"{link.lost} {link.unit}" if link.lost else "0" if link.received else "",
        "pps": link.pps or "",
        "board": board,
        "problem": session.problem(name),
    }
