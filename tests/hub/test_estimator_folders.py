import json
import unicodedata

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from afa_hf.data.series import Group, Series
from afa_hf.errors import InputError
from afa_hf.hub.estimator_folders import find_estimators, save_folders


def record(id, target="level"):
    return Group((Series(id, target, np.arange(1), np.ones(1)),))


def pretend_to_save(folders):
    for folder in folders:
        folder.mkdir(parents=True)
        config = {"model_type": "afa", "architectures": ["AFAForStateEstimation"]}
        (folder / "config.json").write_text(json.dumps(config))
    return [str(folder) for folder in folders]


@given(names=st.lists(st.text("aAé\u0301e./ +=%"), min_size=2, max_size=6, unique=True), as_ids=st.booleans())
@example(names=["A", "a", "é", "e\u0301", "Ł" * 200, "Ł" * 201], as_ids=True)
@example(names=["CON", "aux", "Com1", "nul.txt", "in-progress", "dot.", ""], as_ids=False)
def test_every_file_system_keeps_the_folders_apart_and_each_is_found_alone(tmp_path_factory, names, as_ids):
    root = tmp_path_factory.mktemp("fits")
    records = [record(name) if as_ids else record(None, name) for name in names]
    folders = save_folders(records, root, overwrite=False)
    folded = {unicodedata.normalize("NFD", folder.name).casefold().rstrip(". ") for folder in folders}
    assert len(folded) == len(records)
    assert {name.partition(".")[0] for name in folded}.isdisjoint({"con", "aux", "com1", "nul", "in-progress"})
    assert all(folder.parent == root and len(folder.name.encode()) <= 100 for folder in folders)

    saved = pretend_to_save(folders)
    assert [find_estimators([each], root)[0] for each in records] == saved
    assert save_folders(records[::-1], root, overwrite=True) == folders[::-1]


def test_a_later_save_does_not_take_the_folder_of_an_id_in_another_case(tmp_path):
    pretend_to_save(save_folders([record("A"), record("b")], tmp_path, overwrite=False))
    with pytest.raises(InputError, match="has no estimator for"):
        find_estimators([record("a")], tmp_path)
    later = save_folders([record("a"), record("c")], tmp_path, overwrite=True)
    assert later[0].name.lower() != "a+level"
    assert later[1].name == "c+level"


def test_folders_with_the_first_releases_names_are_found_and_not_saved_twice(tmp_path):
    records = [record("Łódź"), record(None, "aux"), record("x" * 150)]
    saved = pretend_to_save([tmp_path / name for name in ("%C5%81%C3%B3d%C5%BA+level", "aux", "x" * 150 + "+level")])
    assert find_estimators(records, tmp_path) == saved
    with pytest.raises(InputError, match="already holds a checkpoint"):
        save_folders(records[1:], tmp_path, overwrite=False)


def test_ids_that_are_the_same_as_text_are_refused(tmp_path):
    with pytest.raises(InputError, match="would share the folder 7"):
        save_folders([record(7), record("7")], tmp_path, overwrite=False)
