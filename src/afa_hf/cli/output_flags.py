"""The flags that say where a command's table and picture go."""

import argparse
from pathlib import Path

from afa_hf.errors import InputError


def add_output_flags(parser: argparse.ArgumentParser, result: str) -> None:
    parser.add_argument("--output", metavar="F", help="a .csv, .parquet or .json file (default: standard output)")
    parser.add_argument(
        "--plot", metavar="F", help=f"also draw the {result}, to a .png, .svg, .pdf or zoomable .html file"
    )


def check_destinations(args: argparse.Namespace) -> None:
    """Refuse now what would fail after the slow work."""
    from afa_hf.data.writing import check_output

    check_output(args.output)
    covariates = [*(args.covariates or ()), *getattr(args, "past_covariates", ())]  # which may be files
    inputs = [Path(name).resolve() for name in (args.file, args.at, *covariates) if name not in (None, "-")]
    if args.output and Path(args.output).resolve() in inputs:
        raise InputError(f"--output {args.output} would overwrite the input. Choose another name.")
    if args.plot:
        from afa_hf.plots import check_plot_path

        check_plot_path(args.plot)
