"""Projection, occlusion, motion correction, colour and stereo depth."""
