"""The options that every case study takes."""

import argparse
from pathlib import Path


def parse_options(
    parser: argparse.ArgumentParser, name: str, argv: list[str] | None, *, quick: str, data: str
) -> argparse.Namespace:
    """`quick` and `data` are those options' help. The folder for the results is made."""
    parser.add_argument("--quick", action="store_true", help=quick)
    parser.add_argument("--data", type=Path, help=data)
    parser.add_argument("--out", type=Path, default=Path("out") / name)
    options = parser.parse_args(argv)
    options.out.mkdir(parents=True, exist_ok=True)
    return options
