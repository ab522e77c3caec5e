"""The flag that sends a command to a Dask cluster, and the flags that cannot go with it."""

import argparse
import importlib
from pathlib import Path

from afa_hf.errors import InputError
from afa_hf.integrations.extras import needs_extra

_FOR_TEXT = "is for text files and workbooks. Parquet needs none, so drop it."
_REFUSED = {
    "plot": "draws from a table in memory. Drop it, or put the series to draw in a single file.",
    "save": "would leave the estimators on the workers' disks. Fit and save them from a single file, then use --model.",
    "decimal": _FOR_TEXT,
    "encoding": _FOR_TEXT,
    "sheet": _FOR_TEXT,
}


def add_cluster_flags(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group(
        "many machines",
        "FILE and --at may be folders of Parquet files, of any size. --output may then be a folder too.",
    )
    group.add_argument(
        "--scheduler", metavar="ADDRESS", help="a Dask scheduler, as tcp://HOST:8786 (default: this machine's cores)"
    )


def wants_cluster(args: argparse.Namespace) -> bool:
    return args.scheduler is not None or any(map(is_folder, (args.file, args.at)))


def is_folder(name: str | None) -> bool:
    return name not in (None, "", "-") and Path(str(name)).expanduser().is_dir()


def check_cluster_run(args: argparse.Namespace) -> None:
    """Refuse now what would fail after the slow work."""
    from afa_hf.distributed.part_folders import check_parts_output

    for flag, reason in _REFUSED.items():
        if getattr(args, flag, None):
            raise InputError(f"With a folder or --scheduler, --{flag} cannot be used: it {reason}")
    if args.file == "-":
        raise InputError("A cluster cannot read standard input. Name a Parquet file or a folder of them.")
    if args.output not in (None, "-"):
        output = Path(args.output).resolve()
        for name in filter(None, (args.file, args.at)):
            source = Path(name).expanduser().resolve()
            if output.is_relative_to(source) or source.is_relative_to(output):
                raise InputError(f"--output {args.output} would overwrite or join the input {name}. Put it elsewhere.")
    check_parts_output(args.output)
    with needs_extra("dask"):
        for module in ("dask.dataframe", "distributed"):
            importlib.import_module(module)
