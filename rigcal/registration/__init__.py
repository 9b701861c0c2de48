"""Solvers. They read no files."""
