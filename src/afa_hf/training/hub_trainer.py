"""What `AFATrainer` does differently on the Hub."""

from transformers import Trainer


class HubTrainer(Trainer):
    """Pushes the model with its code, to a repository that is private unless asked otherwise."""

    def init_hf_repo(self, token: str | None = None, private: bool | None = None) -> None:
        if attach_code := getattr(self.model, "attach_code", None):
            attach_code()
        if private is None and self.args.hub_private_repo is None:
            private = True
        super().init_hf_repo(token=token, private=private)
