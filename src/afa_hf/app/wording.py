"""Reword the library's messages, which name command-line flags, to name the page's controls."""

import re
from html import escape

from afa_hf.app.choices import FLAGS, KIND_NAMES, LABELS

_CONTROLS = {flag: name for name, flag in FLAGS.items()} | {"--month-first": "date_order"}
# A name from the file is quoted as Python quotes it, and stays as it is even if it looks like a flag.
_QUOTED = re.compile(r"""((?<!\w)(?:'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")(?!\w))""")
_FLAG = re.compile(r"--[a-z]+(?:-[a-z]+)*")
# In order. What is left after these is a bare flag, which becomes the label of its control.
_PHRASES = {
    r"beside the times to forecast \(--at, or future_df\), or ": "",
    r"with an empty target": "with an empty measurement",
    r"On held-out stretches of the history": "In tests on the file's own past",
    r"Using the pretrained filter, which is offered (?=cycles|no cycle)": "The cleaning allowed for ",
    r"`afa evaluate`": "the backtest",
    r"--day-first(,| or) --month-first": "--day-first",
    r"--decimal point or --decimal comma": "set --decimal",
    r"\(--kind and --upper-bound override\)": "(change that under --kind or --upper-bound)",
    r" \(in Python, [^)]*\)": "",
    r"pass --aggregate (sum|none)": r"set --aggregate to “\1”",
    r"with a step such as --freq 1D": "and --freq to a step such as 1 day",
    r"pass --kind level": f"set --kind to “{KIND_NAMES['level']}”",
    r"; --[a-z-]+ names (?:another|others|fewer)\b[a-z ]*|; --[a-z-]+ (?:picks another|overrides it)": (
        lambda match: f". You can change that under {_FLAG.findall(match[0])[0]}"
    ),
    r"\((--[a-z-]+) overrides\)": r"(change it under \1)",
    r"as in --time Date Time": "under --time",
    r"--time-format number keeps": "setting --time-format to “number” keeps",
    r"with --time-format unix": "by setting --time-format to unix",
    r"name it, as in (--[a-z-]+) ": r"set \1 to ",
    r"Pass your zone, such as (--[a-z-]+) ": r"Set \1 to your zone, such as ",
    r"(?:as in|such as) (--[a-z-]+) ": r"by setting \1 to ",
    r"^ --id $": " and ",
    r"\b([Pp])ass (--[a-z-]+) $": lambda match: f"{'S' if match[1] == 'P' else 's'}et {match[2]} to ",
    r"\bPass\b": "Set",
    r"\bpass\b": "set",
    r"\bDrop --": "Clear --",
    r"\b(?:with|in|to) (?=--)": "under ",
    r"\bspacing (?=\d)": "a spacing of ",
}


def as_html(message: str) -> str:
    """The message as text, but for the controls' labels, which are bold."""
    parts = _QUOTED.split(message)
    return "".join(escape(part) if index % 2 else _reworded(part) for index, part in enumerate(parts))


def controls_named(message: str) -> set[str]:
    flags = _FLAG.findall(" ".join(_QUOTED.split(message)[::2]))
    return {_CONTROLS[flag] for flag in flags if flag in _CONTROLS}


def _reworded(text: str) -> str:
    for pattern, replacement in _PHRASES.items():
        text = re.sub(pattern, replacement, text)  # type: ignore[call-overload]
    return re.sub("`([^`]+)`", r"<code>\1</code>", _FLAG.sub(_label, escape(text)))


def _label(flag: re.Match) -> str:
    name = _CONTROLS.get(flag[0])
    return flag[0] if name is None else f"<b data-control='{name}'>{LABELS[name]}</b>"
