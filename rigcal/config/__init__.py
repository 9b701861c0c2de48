"""rig.yaml: what the user writes."""
