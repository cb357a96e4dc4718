"""Every speed benchmark, with each ratio beside its target."""

import argparse
import importlib

from benchmarks.timing import parse_arguments, print_targets

# The last needs the paper preset's full runs, which take a quarter of an hour the first time.
NAMES = (
    *("sod_speed", "gradient_cost", "restriction", "small_step", "pymor_burgers", "cylinder_speed"),
    *(
        "folding",
        "user_models",
        "user_jobs",
        "calls",
        "pymor_thermal_block",
        "learned_models",
        "opinf_comparison",
        "exported_c",
        "scaling",
        "streaming",
        "cylinder_headline",
    ),
)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--only", choices=NAMES, nargs="+", default=NAMES)
    targets = []
    for name in parse_arguments(parser).only:
        print(f"Running {name}", flush=True)
        targets += importlib.import_module(f"benchmarks.speed.{name}").measure()
    print_targets(targets)


if __name__ == "__main__":
    main()
