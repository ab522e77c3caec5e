"""`afa app`: a page in the browser to drop a file on."""

import argparse


def register(subparsers: argparse._SubParsersAction) -> None:
    parser = subparsers.add_parser(
        "app",
        help="serve a page to drop a file on",
        description="Serve a page that forecasts or cleans a file. Only this computer can reach it.",
    )
    parser.add_argument("--port", type=int, default=7860, metavar="N", help="0 picks a free one (default: 7860)")
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> None:
    from afa_hf.app import serve

    serve(port=args.port)
