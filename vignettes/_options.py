"""The command line that the vignettes share."""

import argparse
import warnings
from pathlib import Path
from typing import Any


def parse_options(description: str | None) -> argparse.Namespace:
    """`data` is a folder or None, `output` a folder that exists, and `quick` a bool."""
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", type=Path, help="a folder of real data; by default the data are simulated")
    parser.add_argument("--output", type=Path, default=Path("output"), help="where figures and tables go")
    parser.add_argument("--quick", action="store_true", help="a few seconds, and too few draws to mean anything")
    options = parser.parse_args()
    if options.data is not None and not options.data.is_dir():
        parser.error(f"there is no folder {options.data}")
    options.output.mkdir(parents=True, exist_ok=True)
    if options.quick:
        warnings.filterwarnings("ignore", ".*not converged")
    return options


def run_settings(options: argparse.Namespace, **full: Any) -> dict[str, Any]:
    """Seeded settings for a fit: these, or a token run with --quick."""
    return {"seed": 1} | ({"n_burnin": 20, "n_sim": 20, "n_chain": 1} if options.quick else full)
