"""Offline HTML reports, and the same figures as JSON."""
