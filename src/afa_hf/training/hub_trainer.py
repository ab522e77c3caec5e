"""What `AFATrainer` does differently on the Hub."""

import shutil
from pathlib import Path
from typing import Any

from transformers import Trainer

from afa_hf.data.notes import warn
from afa_hf.hub.upload import commit_checkpoint


class HubTrainer(Trainer):
    """Pushes the model with its code, to a repository that is private unless asked otherwise."""

    # The model that `fit` published and its folder, until training goes on.
    _published: tuple[Any, Path] | None = None

    def adopt_published(self, model: Any, folder: Path) -> None:
        """Take `model`, which is saved in `folder`, as the result of training in place of the last weights."""
        self._published = model, folder
        trained: Any = self.model
        if not (self.is_fsdp_enabled or self.is_deepspeed_enabled):  # shards do not take whole weights
            trained.load_state_dict(model.state_dict())
        trained.attach_code()  # or `save_model` would part the folder's config from its code
        if self.args.push_to_hub:
            self.push_to_hub()

    def train(self, *args: Any, **kwargs: Any) -> Any:
        self._published = None
        return super().train(*args, **kwargs)

    def init_hf_repo(self, token: str | None = None, private: bool | None = None) -> None:
        # Transformers 5.14 has no argument for this, and reads the setting alone.
        setting = self.args.hub_private_repo
        self.args.hub_private_repo = setting is not False if private is None else private
        try:
            super().init_hf_repo(token=token)
        finally:
            self.args.hub_private_repo = setting

    def save_model(self, output_dir: str | None = None, _internal_call: bool = False) -> None:
        if self.hub_model_id is not None and (attach_code := getattr(self.model, "attach_code", None)):
            attach_code()
        super().save_model(output_dir, _internal_call)

    def push_to_hub(
        self,
        commit_message: str | None = "End of training",
        blocking: bool = True,
        token: str | None = None,
        revision: str | None = None,
        private: bool | None = None,
        **kwargs: Any,
    ) -> Any:
        """As in Transformers, except that after `fit` it uploads the published checkpoint with its card."""
        token = token or self.args.hub_token
        if self.hub_model_id is None:
            self.init_hf_repo(token=token, private=private)
        if self._published is None:
            return super().push_to_hub(commit_message, blocking, token, revision, **kwargs)
        self.callback_handler.on_push_begin(self.args, self.state, self.control)
        if not self.is_world_process_zero():
            return None
        model, folder = self._published
        if kwargs:
            warn(f"The card in {folder} is pushed as it is, without {', '.join(kwargs)}. Edit the card to add them.")
        return commit_checkpoint(
            model,
            folder,
            str(self.hub_model_id),
            commit_message=commit_message or "End of training",
            token=token,
            revision=revision or self.args.hub_revision,
            run_as_future=not blocking,
        )

    def _push_from_checkpoint(self, checkpoint_folder: str) -> None:
        # `Trainer` uploads the output folder, to which it copies only the config and the weights.
        if self.is_world_process_zero():
            for code in Path(checkpoint_folder).glob("*.py"):
                copy = Path(str(self.args.output_dir), code.name)
                # An earlier upload may still be reading the copy.
                if not (copy.exists() and copy.read_bytes() == code.read_bytes()):
                    shutil.copyfile(code, copy)
        super()._push_from_checkpoint(checkpoint_folder)
