"""The public functions: each reads its input, runs the algorithms and writes the output."""
