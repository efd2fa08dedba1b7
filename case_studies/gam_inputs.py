"""What the two GAM case studies share."""

import argparse
import re
from pathlib import Path

import pandas as pd

import stbayes as sb
from case_studies.options import parse_options
from stbayes.models.specification import read_model


def gam_options(
    parser: argparse.ArgumentParser, name: str, argv: list[str] | None
) -> argparse.Namespace:
    data = f"CSV or Parquet, with the columns of {name}.toml"
    return parse_options(parser, name, argv, quick="few rows and small bases", data=data)


def read_table(path: Path, time: str) -> pd.DataFrame:
    table = pd.read_parquet(path) if path.suffix == ".parquet" else pd.read_csv(path)
    return table.assign(**{time: pd.to_datetime(table[time])})


def published_model(name: str, quick: bool) -> sb.GAM:
    """In quick mode every k is 5."""
    model = read_model(name)
    if quick:
        model.formula = re.sub(r"\bk=(c\([\d, ]+\)|\d+)", "k=5", model.formula)
    return model
