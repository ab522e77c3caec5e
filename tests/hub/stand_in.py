"""As much of the Hugging Face Hub as its real client needs for pushing and loading, served on loopback."""

import base64
import hashlib
import json
import re
import threading
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote, urlsplit

OWNER, TOKEN = "ada", "the-right-token"
REPOSITORY = r"(?P<repo_id>[^/]+/[^/]+)"


@dataclass
class Repository:
    private: bool
    files: dict[str, bytes] = field(default_factory=dict)  # of the main branch
    branches: dict[str, "Repository"] = field(default_factory=dict)

    @property
    def commit(self):
        return hashlib.sha1(repr(sorted(self.files.items())).encode()).hexdigest()


class StandInHub(ThreadingHTTPServer):
    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.repositories = {}  # models and datasets alike
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def close(self):
        self.shutdown()
        self.server_close()


class Handler(BaseHTTPRequestHandler):
    def route(self):
        self.body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        credentials = self.headers.get("Authorization")
        if credentials not in (None, f"Bearer {TOKEN}"):
            return self.reply({}, 401, {"X-Error-Message": "Invalid credentials in Authorization header"})
        routes = {
            r"/api/repos/create": self.create,
            r"/api/validate-yaml": lambda: self.reply({}),
            rf"/api/models/{REPOSITORY}/preupload/.+": self.preupload,
            rf"/api/models/{REPOSITORY}/commit/(?P<revision>.+)": self.commit,
            rf"/api/models/{REPOSITORY}/branch/(?P<branch>.+)": self.branch,
            rf"/api/\w+/{REPOSITORY}/tree/[^/]+(?P<folder>/.+)?": self.tree,
            rf"/api/\w+/{REPOSITORY}(/revision/(?P<revision>.+))?": self.describe,
            rf"(/datasets)?/{REPOSITORY}/resolve/(?P<revision>[^/]+)/(?P<name>.+)": self.download,
        }
        for pattern, answer in routes.items():
            if match := re.fullmatch(pattern, unquote(urlsplit(self.path).path)):
                arguments = match.groupdict()
                if "repo_id" in arguments:
                    self.repo_id = arguments.pop("repo_id")
                    self.repository = self.server.repositories.get(self.repo_id)
                    if self.repository is None or (self.repository.private and not credentials):
                        return self.reply({}, 404, {"X-Error-Code": "RepoNotFound"})
                if (revision := arguments.pop("revision", None)) not in (None, "main"):
                    branches = self.repository.branches
                    known = branches | {branch.commit: branch for branch in (self.repository, *branches.values())}
                    if revision not in known:
                        return self.reply({}, 404, {"X-Error-Code": "RevisionNotFound"})
                    self.repository = known[revision]
                return answer(**arguments)
        return self.reply({}, 404)

    do_GET = do_HEAD = do_POST = route

    def create(self):
        request = json.loads(self.body)
        if "Authorization" not in self.headers:
            return self.reply({"error": "Invalid username or password."}, 401)
        if request["organization"] not in (None, OWNER):
            return self.reply({"error": "You don't have the rights to create a model under this namespace"}, 403)
        repo_id = f"{OWNER}/{request['name']}"
        status = 409 if repo_id in self.server.repositories else 200
        self.server.repositories.setdefault(repo_id, Repository(private=request.get("visibility") == "private"))
        return self.reply({"url": f"{self.server.url}/{repo_id}"}, status)

    def branch(self, branch):
        self.repository.branches.setdefault(branch, Repository(self.repository.private, dict(self.repository.files)))
        self.reply({})

    def preupload(self):
        files = json.loads(self.body)["files"]
        self.reply(
            {"files": [{"path": file["path"], "uploadMode": "regular", "shouldIgnore": False} for file in files]}
        )

    def commit(self):
        for line in map(json.loads, self.body.splitlines()):
            if line["key"] == "file":
                self.repository.files[line["value"]["path"]] = base64.b64decode(line["value"]["content"])
        commit = self.repository.commit
        self.reply({"commitUrl": f"{self.server.url}/{self.repo_id}/commit/{commit}", "commitOid": commit})

    def describe(self):
        self.reply({"id": self.repo_id, "sha": self.repository.commit, "private": self.repository.private})

    def tree(self, folder):
        if folder:  # no test lists a folder
            return self.reply({}, 404, {"X-Error-Code": "EntryNotFound"})
        files = self.repository.files.items()
        return self.reply(
            [{"type": "file", "path": name, "size": len(data), "oid": etag(data)} for name, data in files]
        )

    def download(self, name):
        headers = {"X-Repo-Commit": self.repository.commit}
        if name not in self.repository.files:
            return self.reply({}, 404, headers | {"X-Error-Code": "EntryNotFound"})
        data = self.repository.files[name]
        return self.reply(data, 200, headers | {"ETag": f'"{etag(data)}"'})

    def reply(self, content, status=200, headers=None):
        data = content if isinstance(content, bytes) else json.dumps(content).encode()
        self.send_response(status)
        for name, value in {"Content-Length": len(data), **(headers or {})}.items():
            self.send_header(name, str(value))
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(data)

    def log_message(self, *args):
        pass


def etag(data):
    return hashlib.sha1(data).hexdigest()
