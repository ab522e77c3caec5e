"""The error that tells the user's mistakes from faults in this package, and its wording in Python.

Messages are written once, naming the command's flags. `in_python` makes them name arguments.
"""

import re

# What stands for a flag, with {} for its value. Any other has an argument of its own name, as --sum-over has.
_ARGUMENTS = {
    **{name: f"{name}=True" for name in ("fit", "joint", "drift", "overwrite", "resume", "clean", "explain")},
    **{f"no-{name}": f"{name}=False" for name in ("clean", "related")},
    **{name: f"read_table({name.replace('-', '_')}={{}})" for name in ("timezone", "time-format", "encoding", "sheet")},
    "day-first": "read_table(day_first=True)",
    "month-first": "read_table(day_first=False)",
    "decimal": "read_table(decimal={})",
    "na-value": "read_table(na_values=[{}])",
    "keep-value": "keep_values=[{}]",
    "time": "timestamp_column={} (time= in read_table)",
    "id": "id_column={}",
    "horizon": "prediction_length={}",
    "at": "future_df",
}
_ONLY_FLAGS = ("from", "public", "corpus", "scheduler", "subset", "split", "port", "install", "output", "plot", "save")
_VALUES = {"point": "'.'", "comma": "','"} | {word: repr(word) for word in ("level", "total", "sum", "none", "number")}
_PHRASES = {
    r" \(in Python, [^)]*\)|(?<=Pass )--id .*, or in Python |--at, or |--id,? or as ": "",
    r"--(lower|upper)-bound COLUMN=([^\s]*\w)": r"\1_bound={'COLUMN': \2}",
    "--time Date Time": "read_table(time=['Date', 'Time'])",
    "--time-format unix or excel": "read_table(time_format='unix') or 'excel'",
}
_QUOTED = r"""(?<!\w)(?:'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")(?!\w)"""
# A name from the user's table is quoted, and a whole command is in backticks. Both stay as they are.
_MENTION = re.compile(
    rf"{_QUOTED}|`[^`]*`|(?P<example>(?:as in|such as) )?(?<![\w-])--(?P<flag>[a-z]+(?:-[a-z]+)*)"
    rf"(?: (?P<value>{_QUOTED}|(?(example)\S*[^\s.,;)]|(?:{'|'.join(_VALUES)})\b)))?"
)


def in_python(message: str) -> str:
    if "--" not in message:
        return message
    for phrase, replacement in _PHRASES.items():
        message = re.sub(phrase, replacement, message)
    return _MENTION.sub(_as_argument, message)


def _as_argument(mention: re.Match) -> str:
    flag, value = mention["flag"], mention["value"]
    if flag is None or flag in _ONLY_FLAGS:
        return mention[0]
    if value and value[0] not in "'\"":
        value = _VALUES.get(value) or (value if re.fullmatch(r"-?\d[\d.]*", value) else repr(value))
    form = _ARGUMENTS.get(flag, flag.replace("-", "_") + "={}")
    return (mention["example"] or "") + form.format(value or ("..." if re.search(r"\}[])]", form) else ""))


class InputError(ValueError):
    """A file, table, argument or checkpoint cannot be used. The message names the cause and the cure."""

    @property
    def message(self) -> str:
        """As written, for the command."""
        return super().__str__()

    def __str__(self) -> str:
        return in_python(self.message)


class NoResultError(InputError):
    """No series of a table has a result. If the table is part of a larger one, that deserves only the `warning`."""

    def __init__(self, message: str, warning: str | None = None) -> None:
        super().__init__(message)
        self.warning = warning
