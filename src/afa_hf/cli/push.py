"""`afa push`: a checkpoint folder to the Hugging Face Hub."""

import argparse
from pathlib import Path

from afa_hf.hub.architectures import architecture_in
from afa_hf.hub.checkpoints import load_strict, locate_checkpoint, read_config


def register(subparsers: argparse._SubParsersAction) -> None:
    parser = subparsers.add_parser(
        "push",
        help="upload a checkpoint to the Hub",
        description="Upload a checkpoint's weights, config, code and card, and nothing else in its folder. "
        "Log in first with `hf auth login`, or set HF_TOKEN.",
    )
    parser.add_argument("folder", type=Path, metavar="DIR", help="a folder that `afa train` or `afa filter` saved")
    parser.add_argument("repo_id", metavar="REPO", help="the repository, as owner/name; it is created if need be")
    parser.add_argument("--public", action="store_true", help="let anyone see it (default: private)")
    parser.add_argument("--revision", metavar="BRANCH", help="the branch, which is created if need be (default: main)")
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> None:
    checkpoint = locate_checkpoint(args.folder)
    config = read_config(checkpoint)

    from transformers.utils.logging import disable_progress_bar

    from afa_hf.hub.upload import push_checkpoint

    disable_progress_bar()
    # Loading proves the checkpoint whole before anyone can download it.
    model = load_strict(architecture_in(config).model_class, checkpoint, dtype="auto")
    print(push_checkpoint(model, Path(checkpoint), args.repo_id, public=args.public, branch=args.revision))
