"""Sources of scans."""
