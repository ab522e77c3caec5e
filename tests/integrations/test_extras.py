import importlib
import sys

import pytest

from afa_hf import AFAPipeline
from afa_hf.errors import InputError
from afa_hf.integrations.pipeline_cache import cached_pipeline


@pytest.mark.parametrize("library", ["sktime", "gluonts", "fev"])
def test_a_missing_library_names_its_extra(library, monkeypatch):
    for name in {library, *(name for name in sys.modules if name.startswith(f"{library}."))}:
        monkeypatch.setitem(sys.modules, name, None)
    monkeypatch.delitem(sys.modules, f"afa_hf.integrations.{library}", raising=False)
    with pytest.raises(InputError, match=rf'pip install "\.\[{library}\]"') as caught:
        importlib.import_module(f"afa_hf.integrations.{library}")
    assert isinstance(caught.value, ImportError)


def test_a_checkpoint_is_loaded_again_only_after_it_is_saved_again(tmp_path):
    saved = AFAPipeline.from_pretrained("afa-tiny")
    saved.save_pretrained(tmp_path)
    assert cached_pipeline(tmp_path, None, None) is cached_pipeline(str(tmp_path), None, None)
    saved.model.config.prediction_length = 7
    saved.save_pretrained(tmp_path)
    assert cached_pipeline(tmp_path, None, None).model.config.prediction_length == 7
