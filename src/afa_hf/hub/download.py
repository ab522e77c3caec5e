"""The first request for a checkpoint on the Hub, which is the one that meets any trouble."""

from pathlib import Path, PurePosixPath
from typing import Any

from huggingface_hub import HfApi, hf_hub_download, try_to_load_from_cache

from afa_hf.hub.hub_errors import explain_hub_errors


def download_config(repo_id: str, **hub_options: Any) -> Path:
    """The repository's config.json, from the cache if the Hub is out of reach."""
    with explain_hub_errors(repo_id, f"There is no folder {repo_id}, nor could the Hub supply it"):
        name = PurePosixPath(hub_options.get("subfolder") or "", "config.json")
        cached = try_to_load_from_cache(
            repo_id, str(name), cache_dir=hub_options.get("cache_dir"), revision=hub_options.get("revision")
        )
        if not cached and not hub_options.get("local_files_only"):
            # A download would retry for half a minute before it admitted that there is no connection.
            HfApi().model_info(repo_id, token=hub_options.get("token"))
        return Path(hf_hub_download(repo_id, "config.json", **hub_options))
