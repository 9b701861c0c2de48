"""Runs every benchmark, each in a process of its own."""

import subprocess
import sys
from pathlib import Path


def main() -> None:
    failed = []
    for file in sorted(Path(__file__).parent.glob("[a-z]*.py")):
        if "\ndef main(" in file.read_text():
            print(f"\n# {file.stem}", flush=True)
            if subprocess.run([sys.executable, "-m", f"benchmarks.{file.stem}"], check=False).returncode:
                failed.append(file.stem)
    sys.exit(f"failed: {', '.join(failed)}" if failed else 0)


main()
