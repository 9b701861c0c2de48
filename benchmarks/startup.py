"""How soon the command line answers."""

from benchmarks.measure import run_python


def main() -> None:
    ours, bare = (min(run_python(call)[0] for _ in range(5)) for call in (["-m", "rigcal", "--help"], ["-c", ""]))
    print(f"rigcal --help: {ours:.2f} s, {ours / bare:.1f}x a bare interpreter")


if __name__ == "__main__":
    main()
