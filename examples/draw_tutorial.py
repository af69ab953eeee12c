"""Draws the pictures of the tutorial: python examples/draw_tutorial.py"""

from pathlib import Path

import pandas

import funfer

EXAMPLES = Path(__file__).parent
PICTURES = EXAMPLES.parent / "docs" / "pictures"

if __name__ == "__main__":
    model, matches = funfer.load(EXAMPLES / "league.fun"), pandas.read_csv(EXAMPLES / "league.csv")
    model.infer(matches=matches).plot().savefig(PICTURES / "league.png", dpi=90)
    model.infer(matches=matches[matches.season == 1]).plot("skill").savefig(PICTURES / "first_season.png", dpi=90)
