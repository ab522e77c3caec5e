import pytest
from starlette.testclient import TestClient

from afa_hf.app.server import build_app

OWN = "http://127.0.0.1:7860"


@pytest.fixture(scope="module")
def client(page):
    """It calls the app within this process, and opens no socket."""
    return TestClient(build_app(page, own_address="127.0.0.1"), base_url=OWN)


def test_the_page_forbids_other_hosts_and_sends_no_analytics(client):
    assert client.get("/").headers["content-security-policy"].startswith("default-src 'self'")
    assert client.get("/config").json()["analytics_enabled"] is False


def test_an_upload_is_served_to_no_one(client, page):
    (path,) = client.post("/gradio_api/upload", files={"files": ("a.csv", b"secret")}).json()
    route = f"/gradio_api/file={path}"
    assert TestClient(client.app.state.gradio).get(route).text == "secret"  # as it would be without the gate
    for each in (route, f"/gradio_api/file/{path}", "/gradio_api/deep_link?session_hash=anna", "/?deep_link=a"):
        assert client.get(each).status_code == 404


def test_a_download_takes_the_visitors_own_key(client, page):
    anna, ben = (page.visits.begin(name, "file") for name in ("anna", "ben"))
    (anna.results / "forecast.csv").write_text("anna's")
    anna.source.write_text("anna's")
    assert client.post("/download", data={"key": anna.key, "name": "forecast.csv"}).text == "anna's"
    for key, name in ((ben.key, "forecast.csv"), ("é", "forecast.csv"), (anna.key, "../source")):
        assert client.post("/download", data={"key": key, "name": name}).status_code == 404


def test_an_event_names_only_uploaded_files(client):
    event = {"fn_index": 0, "data": [{"path": f"{OWN}/config", "meta": {"_type": "gradio.FileData"}}]}
    assert "only files that were dropped" in client.post("/gradio_api/queue/join", json=event).text


def test_requests_are_limited_in_size(client, monkeypatch):
    monkeypatch.setattr("afa_hf.app.limits.MAX_UPLOAD_BYTES", 1000)
    assert client.post("/gradio_api/upload", files=[("files", ("a", bytes(900_000)))] * 2).status_code == 413
    assert client.post("/gradio_api/upload", content=iter([b"of no stated length"])).status_code == 411


def test_only_a_public_app_answers_to_other_names(client, page):
    assert client.get("/config", headers={"host": "space.example"}).status_code == 403
    assert client.post("/download", data={"key": ""}, headers={"sec-fetch-site": "cross-site"}).status_code == 403
    public = TestClient(build_app(page, own_address=None), base_url="https://space.example")
    assert public.get("/config").status_code == 200
