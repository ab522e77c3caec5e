"""A released import path. The code is in `afa_hf.hub.output_folder`."""

from afa_hf.hub.output_folder import PROGRESS, check_output_folder, last_save, open_progress, publish

__all__ = ["PROGRESS", "check_output_folder", "last_save", "open_progress", "publish"]
