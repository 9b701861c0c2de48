"""The one route from a recording to a result, which `calibrate`, `refine`, `check` and `monitor` all take."""
