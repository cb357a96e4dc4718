"""What the studies with a figure share: measure, keep the numbers, and draw them."""

import argparse
import io
import json
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

from benchmarks.timing import parse_arguments

ROOT = Path(__file__).parents[2]
Results = dict[str, Any]


def run_study(
    name: str,
    measure: Callable[..., Results],
    show: Callable[[Results, Figure], None],
    presets: Sequence[str] = (),
) -> None:
    """Write results/NAME.json and docs/figures/NAME.png. `measure` is given the preset, if any."""
    parser = argparse.ArgumentParser(description=sys.modules["__main__"].__doc__)
    parser.add_argument("--redraw", action="store_true", help="use the numbers of the last run")
    if presets:
        parser.add_argument("preset", choices=presets, nargs="?", default=presets[0])
    options = parse_arguments(parser)
    chosen = [options.preset] if presets else []
    name = "-".join([name, *chosen])
    numbers, picture = ROOT / "results" / f"{name}.json", ROOT / "docs" / "figures" / f"{name}.png"
    if not options.redraw:
        results = measure(*chosen)
        numbers.parent.mkdir(exist_ok=True)
        numbers.write_text(json.dumps(results, default=lambda array: np.asarray(array).tolist()))
    elif not numbers.exists():
        parser.error(f"{numbers} does not exist yet. Run once without --redraw.")
    figure, drawn = Figure(figsize=(9, 3.6), layout="constrained"), io.BytesIO()
    show(json.loads(numbers.read_text()), figure)
    figure.savefig(drawn, dpi=100, format="png")
    # A palette makes the file a third of the size.
    Image.open(drawn).convert("RGB").quantize(128, Image.Quantize.FASTOCTREE).save(picture)
    print(f"Wrote {picture}")
