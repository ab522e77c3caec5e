"""Griffe extensions that prepare docstrings and signatures for the API reference."""

import importlib
import re
import textwrap

import griffe

_SECTION = re.compile(r"^(?P<title>\S.*):\n(?P<body>(?: {4}.*\n?)+)", re.MULTILINE)
_ENTRY = re.compile(r"(?P<names>[\w*]+(?:, [\w*]+)*): (?P<text>.*)")


class DefaultsAsValues(griffe.Extension):
    """Show `target="target"` in a signature, where the source has `target=TARGET`."""

    def on_function(self, *, func: griffe.Function, **_: object) -> None:
        for parameter in func.parameters:
            if isinstance(default := parameter.default, griffe.ExprName) and default.name.isupper():
                try:
                    parameter.default = func.modules_collection[default.canonical_path].value
                except KeyError:  # Griffe does not read `A, B = 1, 2`
                    parameter.default = repr(getattr(importlib.import_module(func.module.path), default.name))


class SectionsAsMarkdown(griffe.Extension):
    """Our docstrings are in Google's style, except that one entry may describe several names, as in `key, value: ...`.

    Griffe's own parser would take all but the first name for a type.
    """

    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        if obj.docstring:
            obj.docstring.value = _SECTION.sub(_as_markdown, obj.docstring.value)


def _as_markdown(section: re.Match) -> str:
    title, body = section["title"].replace("Args", "Arguments"), textwrap.dedent(section["body"])
    if title in ("Example", "Examples"):
        return f"```python\n{body.rstrip()}\n```\n"
    entries = [_ENTRY.fullmatch(entry) for entry in re.sub(r"\n +", " ", body).splitlines()]
    if not all(entries):
        return f"**{title}:** {body}"
    rows = [f"| `{entry['names'].replace(', ', '`, `')}` | {_escape(entry['text'])} |\n" for entry in entries]
    return f"**{title}**\n\n| Name | Meaning |\n| --- | --- |\n{''.join(rows)}"


def _escape(text: str) -> str:
    """A bar outside code would end the table's cell."""
    return re.sub(r"(`[^`]*`)|\|", lambda found: found[1] or r"\|", text)
