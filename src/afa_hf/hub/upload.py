"""Uploads a checkpoint folder to the Hub."""

import tempfile
from pathlib import Path
from typing import Any
from urllib.parse import quote

from huggingface_hub import CommitOperationAdd, HfApi

from afa_hf.data.notes import note
from afa_hf.errors import InputError
from afa_hf.hub.card import CARD, render_card, retarget_card
from afa_hf.hub.folder import find_card
from afa_hf.hub.hub_errors import explain_hub_errors


def push_checkpoint(model: Any, folder: Path, repo_id: str, *, public: bool = False, branch: str | None = None) -> str:
    """Upload a checkpoint as one commit, creating the repository and `branch` if need be. Returns their address."""
    api = HfApi()
    with explain_hub_errors(repo_id, "Cannot push"):
        repository = api.create_repo(repo_id, private=not public, exist_ok=True)
        repo_id = repository.repo_id  # now with its owner
        is_private = api.model_info(repo_id).private
        if not (is_private or public):
            raise InputError(f"{repo_id} exists and is public. Add --public to push there, or choose another name.")
        if is_private and public:
            note(f"{repo_id} exists and is private, and stays so. Its settings on the Hub can make it public.")

        if branch:
            api.create_branch(repo_id, branch=branch, exist_ok=True)
        commit_checkpoint(model, folder, repo_id, commit_message="Upload an AFA checkpoint", revision=branch)
    return f"{repository.url}/tree/{quote(branch, safe='')}" if branch else repository.url


def commit_checkpoint(model: Any, folder: Path, repo_id: str, **commit_options: Any) -> Any:
    """Commit `model`, its code and the card in its `folder`, with the options and result of `HfApi.create_commit`.

    The files are saved anew, so nothing else that lies in the folder can go with them.
    """
    card_file = find_card(folder)
    card = card_file.read_text("utf-8", errors="replace") if card_file else render_card(model, repo_id)
    with tempfile.TemporaryDirectory() as scratch:
        model.attach_code()
        model.save_pretrained(scratch)
        (Path(scratch) / CARD).write_text(retarget_card(card, repo_id), "utf-8")
        # As bytes, since a commit in the background outlives the scratch folder.
        files = [CommitOperationAdd(file.name, file.read_bytes()) for file in sorted(Path(scratch).iterdir())]
    return HfApi().create_commit(repo_id, files, **commit_options)
