import os

import pytest

from afa_hf.app.visits import Visits
from afa_hf.errors import InputError


@pytest.fixture
def visits(tmp_path):
    return Visits(tmp_path.resolve() / "uploads")


def upload(visits, name):
    (folder := visits.uploads / name).mkdir(parents=True)
    (folder / "file.csv").write_text(name)
    return folder / "file.csv"


def contents(visits):
    return {path.read_text() for path in visits.uploads.parent.rglob("*") if path.is_file()}


def test_a_new_file_and_leaving_delete_the_last(visits):
    for session, name in (("anna", "first"), ("ben", "other"), ("anna", "second")):
        visits.receive(session, upload(visits, name), name)
    assert contents(visits) == {"second", "other"}
    visits.end("anna")
    assert contents(visits) == {"other"}


def test_another_visitors_file_is_no_upload(visits):
    annas = visits.receive("anna", upload(visits, "first"), "first").source
    for path in (annas, visits.uploads / ".." / annas.relative_to(visits.uploads.parent)):
        with pytest.raises(InputError, match="did not arrive"):
            visits.receive("ben", path, "stolen")
    assert annas.exists()


def test_idle_visits_and_unclaimed_uploads_are_swept(visits):
    visits.receive("anna", upload(visits, "idle"), "").last_seen -= 3601
    visits.receive("ben", upload(visits, "busy"), "")
    os.utime(upload(visits, "unclaimed").parent, (0, 0))
    upload(visits, "arriving")
    visits.sweep()
    assert contents(visits) == {"busy", "arriving"}


def test_a_full_app_ends_the_idlest_visit(visits, monkeypatch):
    monkeypatch.setattr("afa_hf.app.limits.MAX_VISITS", 2)
    visits.receive("anna", upload(visits, "a"), "")
    visits.receive("ben", upload(visits, "b"), "").last_seen -= 5
    visits.receive("cleo", upload(visits, "c"), "")
    assert contents(visits) == {"a", "c"}
