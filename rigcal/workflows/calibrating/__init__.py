"""The stages of `calibrate`, which `check` shares."""
