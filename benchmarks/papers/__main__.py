"""Measure again what docs/papers.md and docs/decorrelators.md report, and write it into them.

python -m benchmarks.papers [PART ...] [--data FOLDER] [--docs FOLDER]
"""

import argparse
from pathlib import Path

from aecfx import AecfxError
from benchmarks.papers import benesty, decorrelators, music, shimauchi, speed, valero, wung
from benchmarks.papers.material import Material
from benchmarks.papers.report import Pages

PARTS = {
    part.__name__.rpartition(".")[2]: part.run
    for part in (valero, wung, shimauchi, benesty, speed, decorrelators, music)
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(PARTS)}; or all")
    parser.add_argument(
        "--data",
        type=Path,
        help="a folder with speech/ (one talker a file), music/ and rooms/ (channel 2s + m leads "
        "from position s to microphone m); without it, the bundled voices and synthetic rooms",
    )
    parser.add_argument("--docs", type=Path, help="write a copy of the pages here instead")
    args = parser.parse_args()
    if unknown := set(args.parts) - set(PARTS):
        parser.error(f"no part is called {min(unknown)!r}; choose from {', '.join(PARTS)}")
    try:
        material, pages = Material(args.data), Pages(args.docs)
        for name in args.parts or PARTS:
            PARTS[name](material, pages)
    except AecfxError as error:
        parser.exit(error.exit_status, f"{error}\n")


if __name__ == "__main__":
    main()
