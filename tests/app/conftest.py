import importlib.util
import re
from types import SimpleNamespace

import pandas as pd
import pytest

collect_ignore = [] if importlib.util.find_spec("gradio") else ["test_gate.py", "test_page.py"]


@pytest.fixture(scope="module")
def page(tmp_path_factory):
    from afa_hf.app.page import Page
    from afa_hf.app.visits import Visits

    uploads = tmp_path_factory.mktemp("app").resolve() / "uploads"
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("GRADIO_TEMP_DIR", str(uploads))
        patch.setenv("HF_HUB_DISABLE_TELEMETRY", "1")  # Gradio sets it, and this puts it back
        yield Page(Visits(uploads), is_local=True)


class Visitor:
    """Calls the page's handlers, and keeps what a browser would show."""

    def __init__(self, page, session):
        self.page, self.ui, self.request = page, page.ui, SimpleNamespace(session_hash=session)
        self.shown, self.properties = {}, {}

    def drop(self, text, name="readings.csv"):
        path = self.page.visits.uploads / self.request.session_hash / "file"
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(text.encode() if isinstance(text, str) else text)
        self.apply(self.page.open_upload(self.request, {"path": str(path), "orig_name": name}))
        return self.reading

    def set(self, **values):
        self.shown |= {self.ui.controls[name]: value for name, value in values.items()}
        self.apply(self.page.refresh(self.request, *self.values()))
        return self.reading

    def open(self, tab):
        self.apply(self.page.open_tab(self.request, SimpleNamespace(target=self.ui.tabs[tab])))
        return self.shown[self.ui.results[tab]]

    def press(self, label):
        """A button beside a guess."""
        number = re.search(rf"data-offer='(\d+)'>{label}<", "".join(self.shown[part] for part in self.ui.with_offers))
        self.apply(self.page.accept(self.request, SimpleNamespace(offer=int(number[1])), *self.values()))
        return self.reading

    def download(self, name):
        return pd.read_csv(self.page.visits.of(self.request.session_hash).results / name)

    @property
    def reading(self):
        return self.shown[self.ui.status] + self.shown[self.ui.reading]

    @property
    def forecast(self):
        return self.shown[self.ui.results["forecast"]]

    def values(self):
        return [self.shown[control] for control in self.ui.controls.values()]

    def apply(self, steps):
        for updates in steps:
            for component, update in updates.items():
                changes = update if isinstance(update, dict) else {"value": update}
                self.properties.setdefault(component, {}).update(changes)
                if "value" in changes:
                    self.shown[component] = changes["value"]


@pytest.fixture
def visitor(page):
    return lambda session="anna": Visitor(page, session)
