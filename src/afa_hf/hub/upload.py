"""Uploads a checkpoint folder to the Hub."""

import tempfile
from pathlib import Path
from typing import Any

from huggingface_hub import CommitOperationAdd, HfApi

from afa_hf.data.notes import note
from afa_hf.errors import InputError
from afa_hf.hub.card import CARD, render_card, retarget_card
from afa_hf.hub.errors import explain_hub_errors
from afa_hf.hub.folder import find_card


def push_checkpoint(model: Any, folder: Path, repo_id: str, *, public: bool = False) -> str:
    """Upload `model`, its code and the card in its `folder` as one commit, and return the repository's address.

    The files are saved anew, so nothing else that lies in the folder can go with them.
    """
    api, card_file = HfApi(), find_card(folder)
    card = card_file.read_text("utf-8", errors="replace") if card_file else render_card(model, repo_id)
    with explain_hub_errors(repo_id, "Cannot push"), tempfile.TemporaryDirectory() as scratch:
        model.attach_code()
        model.save_pretrained(scratch)

        repository = api.create_repo(repo_id, private=not public, exist_ok=True)
        repo_id = repository.repo_id  # now with its owner
        is_private = api.model_info(repo_id).private
        if not (is_private or public):
            raise InputError(f"{repo_id} exists and is public. Add --public to push there, or choose another name.")
        if is_private and public:
            note(f"{repo_id} exists and is private, and stays so. Its settings on the Hub can make it public.")

        (Path(scratch) / CARD).write_text(retarget_card(card, repo_id), "utf-8")
        files = [CommitOperationAdd(file.name, file) for file in sorted(Path(scratch).iterdir())]
        api.create_commit(repo_id, files, commit_message="Upload an AFA checkpoint")
    return repository.url
