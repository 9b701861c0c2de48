"""Transforms, the frame tree and plane geometry."""
