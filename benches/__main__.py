"""Compares the installed piazzi with C++ Ceres, pyceres, GTSAM and SciPy, on two threads.

Prints Markdown tables, and exits with 1 if a ratio misses its target. It needs the extra
piazzi[test], Debian's libceres-dev, libopenblas-dev and clang, and the data sets in PIAZZI_DATA.
"""

import argparse
import sys

from comparisons import DATA, SECTIONS
from harness import Result, Row


def duration(seconds: float) -> str:
    unit, name = next(
        pair for pair in ((1, "s"), (1e-3, "ms"), (1e-6, "µs"), (1e-9, "ns")) if seconds >= pair[0]
    )
    return f"{seconds / unit:.3g} {name}"


def line(row: Row, ratio: float, ours: Result, theirs: Result) -> str:
    def both(field: str, form: str) -> str:
        return (
            f"{ours[field]:{form}} / {theirs[field]:{form}}"
            if field in ours.keys() & theirs
            else ""
        )

    times = ours[row.field], row.factor * theirs[row.their_field or row.field]
    cells = [row.name, *map(duration, times), f"{ratio:.3g}", f"{row.target:.3g}"]
    cells += [both("cost", ".7g"), both("iterations", "d"), both("megabytes", ".0f")]
    if "megabytes_per_solve" in ours:
        cells[0] += f", sending {ours['megabytes_per_solve']:.0f} MB per linear solve"
    return f"| {' | '.join(cells)} |"


def draw(ratios: dict[str, float], path: str) -> None:
    from matplotlib import pyplot

    figure, ax = pyplot.subplots(figsize=(7.5, 3.6), layout="constrained")
    ax.bar_label(ax.barh(list(ratios), list(ratios.values())), fmt="%.1f×", padding=3)
    ax.axvline(1, color="0.1", linewidth=1)
    ax.invert_yaxis()
    ax.spines[["top", "right"]].set_visible(False)
    ax.set(xlabel="times as fast as C++ Ceres 2.1, from NumPy, two threads each")
    ax.margins(x=0.1)
    figure.savefig(path, dpi=110)


def main() -> int:
    parser = argparse.ArgumentParser(prog="python benches", description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"default: {' '.join(SECTIONS)}")
    parser.add_argument("--rounds", type=int, default=3, help="runs of each side (default 3)")
    parser.add_argument("--only", default="", metavar="TEXT", help="the rows whose name has this")
    parser.add_argument("--chart", metavar="FILE", help="draw the section `solves`")
    arguments = parser.parse_args()
    if not (DATA / "bal").is_dir() or set(arguments.sections) - SECTIONS.keys():
        parser.error(f"set PIAZZI_DATA, and choose among {', '.join(SECTIONS)}")
    missed = []
    for section in arguments.sections or SECTIONS:
        print(f"\n{SECTIONS[section].__doc__}\n")
        print("| | Piazzi | Peer | Ratio | Target | Final cost | Iterations | Peak MB |")
        print("|---" * 8 + "|")
        ratios = {}
        for row in SECTIONS[section]():
            if arguments.only in row.name:
                ratio, ours, theirs = row.measure(arguments.rounds)
                print(line(row, ratio, ours, theirs), flush=True)
                is_wrong = section == "solves" and ours["cost"] > theirs["cost"] * (1 + 1e-4)
                missed += [row.name] * (ratio < row.target or is_wrong)
                ratios[row.name] = ratio
        if arguments.chart and section == "solves":
            draw(ratios, arguments.chart)
    print(f"\nMissed: {'; '.join(missed) or 'none'}")
    return bool(missed)


sys.exit(main())
