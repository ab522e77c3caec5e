"""Run the snippets of the manual's pages, with training cut short, and print what is wrong with each as JSON.

python tests/manual/check.py [PAGE...]
"""

import json
import shutil
import sys
import tempfile
import traceback
from contextlib import chdir
from pathlib import Path

from pages import ILLUSTRATED, PAGES, ROOT, TUTORIALS, agrees, read_pictures, read_snippets
from session import Session, stand_in, use_stand_in_hub


def check(page: Path) -> list[str]:
    faults, session = [], Session()
    for snippet in read_snippets(page.read_text("utf-8")):
        if snippet.excuse:
            continue
        try:
            printed = session.run(snippet)
        except (Exception, SystemExit):
            faults.append(f"The block at line {snippet.line} failed:\n{traceback.format_exc(limit=-3)}")
            continue
        if snippet.shown and not session.training_was_cut and not agrees(snippet.shown, printed):
            faults.append(f"The block at line {snippet.line} shows:\n{snippet.shown}but prints:\n{printed}")
    if page in ILLUSTRATED:
        faults += [f"No snippet draws {each.name}." for each in read_pictures(page) if not Path(each.name).exists()]
    return faults


def main(pages: list[Path], scratch: Path) -> dict[str, list[str]]:
    hub = use_stand_in_hub(scratch / "hub")
    from example_files import example_dataset, write_example_files

    write_example_files(scratch / "examples")
    hub.repositories["your-name/dataset"] = stand_in.Repository(private=True, files=example_dataset())
    faults = {}
    for page in pages:
        with chdir(tempfile.mkdtemp(dir=scratch)):
            # A tutorial's reader starts with nothing, and the README's with a clone.
            if page == ROOT / "README.md":
                shutil.copytree(ROOT / "examples", "examples")
            elif page not in TUTORIALS:
                shutil.copytree(scratch / "examples", ".", dirs_exist_ok=True)
            faults[str(page)] = check(page)
    return faults


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        print(json.dumps(main([Path(name).resolve() for name in sys.argv[1:]] or PAGES, Path(folder)), indent=2))
