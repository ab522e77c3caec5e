"""`afa watch`: readings in as they come, incidents out as they happen."""

import argparse
from pathlib import Path
from typing import Any

from afa_hf.cli.model_flags import add_model_flags, check_revision
from afa_hf.cli.quantity_flags import add_quantity_flags
from afa_hf.cli.table_flags import add_table_flags, read_file
from afa_hf.data.notes import warn
from afa_hf.errors import InputError
from afa_hf.hub.checkpoints import locate_checkpoint


def register(subparsers: argparse._SubParsersAction) -> None:
    parser = subparsers.add_parser(
        "watch",
        help="follow sensors and report their incidents",
        description="Follow the sensors in a file or on standard input, and write each incident as a line of JSON "
        "when it opens, changes or closes.",
    )
    add_table_flags(parser)
    add_quantity_flags(parser)
    add = parser.add_argument
    add("--state", metavar="F", help="an SQLite file to go on from, so that only new rows are handled; made if need be")
    add("--follow", action="store_true", help="wait for more rows, also after the file is rotated")
    add("--sensitivity", type=float, default=1.0, metavar="X", help="above 1 for more incidents, below 1 for fewer")
    add("--error", nargs="+", action="extend", metavar="COL", help="each target's error bars, as standard deviations")
    add("--related", nargs="?", const=True, metavar="COL", help="group all ids, or those that share this column")
    add("--no-related", action="store_false", dest="related", default=None, help="judge each target of an id alone")
    add("--model", default="afa-filter", metavar="M", help="a denoiser's folder or Hub id (default: afa-filter)")
    add_model_flags(parser, default_device="cpu, the only one that a stream runs on")
    add("--output", metavar="F", help="write each new reading's estimates; with --state, a .csv or .jsonl is added to")
    add("--incidents", metavar="F", help="keep a table of all incidents, as .csv, .jsonl or .parquet")
    add(
        "--plot", metavar="F", help="draw the new readings and shade the incidents, to a .png, .svg, .pdf or .html file"
    )
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> None:
    import pandas as pd

    from afa_hf.data.reading.sentinels import CUSTOMARY_CODES
    from afa_hf.data.reading.time_columns import JOINED_NAME

    _check_flags(args)
    checkpoint = locate_checkpoint(args.model)
    check_revision(checkpoint, args.revision)
    if args.device not in (None, "cpu"):
        warn("--device has no effect on a stream, which runs on the CPU.")

    from afa_hf.hub.plain_models import load_for_inference
    from afa_hf.monitor.afa_monitor import AFAMonitor
    from afa_hf.monitor.watching import Watch

    def parse(text: bytes) -> pd.DataFrame:
        # The monitor judges codes for missing itself, since it may not look at the rows that follow.
        flags = argparse.Namespace(**vars(args) | {"file": text, "keep_value": CUSTOMARY_CODES})
        table = read_file(text, flags, args.time, args.id)
        table.attrs.clear()
        return table

    arguments = {"id_column": args.id, "error": args.error, "keep_values": args.keep_value}
    arguments |= {name: getattr(args, name) for name in ("kind", "lower_bound", "upper_bound", "season", "related")}
    if args.time:
        arguments["timestamp_column"] = args.time[0] if len(args.time) == 1 else JOINED_NAME
    if args.target:
        arguments["target"] = args.target
    model = load_for_inference(checkpoint, revision=args.revision)
    with AFAMonitor(model, args.state, args.sensitivity) as monitor:
        watch = Watch(monitor, arguments, args.output, args.incidents, keeps_readings=bool(args.plot))
        try:
            watch.run(args.file, parse, args.follow)
        except KeyboardInterrupt:  # the usual way to end a watch
            _finish(args, watch.finish(), monitor.incidents())
            raise
        _finish(args, watch.finish(), monitor.incidents())


def _check_flags(args: argparse.Namespace) -> None:
    from afa_hf.data.writing import check_output
    from afa_hf.plots import check_plot_path

    if args.covariates or args.aggregate not in (None, "none"):
        raise InputError(
            "A monitor takes readings as they come, with no --covariates or --aggregate. Drop those flags."
        )
    if "-" in (args.output, args.incidents):
        raise InputError("Standard output carries the incidents. Give --output and --incidents the names of files.")
    names = [
        name for name in (args.file, args.state, args.output, args.incidents, args.plot) if name not in (None, "-")
    ]
    if len({Path(name).expanduser().resolve() for name in names}) < len(names):
        raise InputError("The input, --state, --output, --incidents and --plot must all be different files.")
    check_output(args.output)
    check_output(args.incidents)
    if args.plot:
        check_plot_path(args.plot)


def _finish(args: argparse.Namespace, readings: Any, incidents: Any) -> None:
    from afa_hf.data.notes import note
    from afa_hf.plots import save_plot
    from afa_hf.plots.incident_chart import watched_sensors

    if args.plot and (sensors := watched_sensors(readings, incidents)):
        save_plot(sensors, args.plot)
    elif args.plot:
        note("There are no new readings, so no plot was drawn.")
