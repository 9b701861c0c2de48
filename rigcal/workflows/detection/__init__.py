"""From a rig's recordings to views of its boards."""
