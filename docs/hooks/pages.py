"""MkDocs hooks: bring in the pages that live outside docs/, and list the commands' flags."""

import argparse
import posixpath
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

from afa_hf.cli.main import build_parser

ROOT = Path(__file__).parents[2]
OUTSIDE = ("CONTRIBUTING.md", "model_cards/*.md", "benchmarks/README.md")
FLAGS_MARK = "<!-- The site lists every flag here. -->"


def on_files(files: Files, config: MkDocsConfig) -> Files:
    for pattern in OUTSIDE:
        for path in sorted(ROOT.glob(pattern)):
            files.append(File.generated(config, path.relative_to(ROOT).as_posix(), abs_src_path=str(path)))
    return files


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    """Links are written for the repository. In the site, docs/ is the root and the outside pages lie within it."""
    in_repository = Path(page.file.abs_src_path).parent.relative_to(ROOT).as_posix()
    in_site = posixpath.dirname(page.file.src_uri) or "."

    def move(link: re.Match) -> str:
        target = posixpath.normpath(posixpath.join(in_repository, link[1])).removeprefix("docs/")
        return f"]({posixpath.relpath(target, in_site)}"

    markdown = re.sub(r"\]\(([\w./-]+\.(?:md|png|svg))(?=[#)])", move, markdown)
    # GitHub reads Markdown inside this tag without being told.
    markdown = markdown.replace("<details>", '<details markdown="1">')
    return markdown.replace(FLAGS_MARK, describe_commands()) if FLAGS_MARK in markdown else markdown


def describe_commands() -> str:
    commands = next(action for action in build_parser()._actions if isinstance(action, argparse._SubParsersAction))
    lines = []
    for name, parser in commands.choices.items():
        lines += [f"## afa {name}", "", parser.description or "", ""]
        # A command's own flags come before the groups that it shares with others.
        arguments, own, *shared = parser._action_groups
        tables = [("", [*arguments._group_actions, *own._group_actions])]
        tables += [
            (f"**{group.title.capitalize()}.** {group.description or ''}", group._group_actions) for group in shared
        ]
        for caption, actions in tables:
            rows = [_describe_flag(parser, action) for action in actions if action.dest not in ("help", "debug")]
            if rows:
                lines += [caption, "", "| Argument | Meaning |", "| --- | --- |", *rows, ""]
    return "\n".join(lines)


def _describe_flag(parser: argparse.ArgumentParser, action: argparse.Action) -> str:
    formatter = parser._get_formatter()
    usage = re.sub(r"(\S+) \[\1 \.\.\.\]", r"\1...", formatter._format_action_invocation(action))
    meaning = re.sub(r"(?<![`\w])--[a-z-]+", r"`\g<0>`", formatter._expand_help(action))
    return f"| `{usage}` | {meaning} |"
