"""Boards, and their detectors in images and in scans."""
