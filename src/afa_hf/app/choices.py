"""What the visitor has set on the page, under the labels that the page and its messages use."""

import re
from collections.abc import Container, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any

from afa_hf.app.holiday_names import calendar_code
from afa_hf.data.quantities.kinds import ANGLE, LEVEL, OTHER_TARGETS, TOTAL, Declared
from afa_hf.data.reading.missing import CodeRules
from afa_hf.errors import InputError

COLUMN_CHOICES = ("time", "targets", "ids", "covariates", "past_covariates")
KIND_NAMES = {LEVEL: "Ordinary values", TOTAL: "Running total", ANGLE: "Angle in degrees"}


def _setting(label: str, flag: str, default: Any = None) -> Any:
    """`flag` is what the library's messages call the setting."""
    return field(default=default, metadata={"label": label, "flag": flag})


@dataclass(frozen=True, kw_only=True)
class Choices:
    """None, or no names, leaves a setting to detection."""

    time: tuple[str, ...] = _setting("Time column", "--time", ())
    targets: tuple[str, ...] = _setting("Measurements", "--target", ())
    ids: tuple[str, ...] = _setting("Series names", "--id", ())
    kind: str | None = _setting("Kind", "--kind")
    season: str | None = _setting("Season", "--season")
    aggregate: str | None = _setting("Combine rows", "--aggregate")

    date_order: str | None = _setting("Date order", "--day-first")
    decimal: str | None = _setting("Decimal mark", "--decimal")
    sheet: str | None = _setting("Sheet", "--sheet")
    timezone: str | None = _setting("Time zone", "--timezone")
    time_format: str | None = _setting("Time format", "--time-format")
    encoding: str | None = _setting("Text encoding", "--encoding")
    missing_codes: str | None = _setting("Codes for missing", "--na-value")
    true_readings: str | None = _setting("True readings", "--keep-value")
    lower_bound: str | None = _setting("Lowest possible value", "--lower-bound")
    upper_bound: str | None = _setting("Highest possible value", "--upper-bound")

    horizon: str | None = _setting("How far ahead", "--horizon")
    totals: str | None = _setting("Totals", "--sum-over")
    step: str | None = _setting("Forecast step", "--freq")
    covariates: tuple[str, ...] = _setting("Columns known ahead", "--covariates", ())
    past_covariates: tuple[str, ...] = _setting("Columns not known ahead", "--past-covariates", ())
    holidays: str | None = _setting("Public holidays", "--holidays")
    cleaning: str | None = _setting("Faulty readings", "--no-clean")
    related: str | None = _setting("Related series", "--related")
    sensitivity: str | None = _setting("Sensitivity", "--sensitivity")

    # Set by the buttons beside the guesses: a field of `Declared`, the target, and the value.
    overrides: tuple[tuple[str, str, str | float], ...] = ()

    @classmethod
    def from_page(cls, values: Mapping[str, Any]) -> "Choices":
        """A control that is empty holds None, "" or []."""
        given: dict[str, Any] = {
            name: tuple(map(str, value)) if isinstance(value, list) else str(value).strip() or None
            for name, value in values.items()
            if value
        }
        return cls(**given)

    def among(self, columns: Container[str]) -> "Choices":
        """Without the names that are not in `columns`."""
        kept: dict[str, Any] = {
            role: tuple(name for name in getattr(self, role) if name in columns) for role in COLUMN_CHOICES
        }
        return replace(self, **kept)

    def after(self, earlier: "Choices") -> "Choices":
        """A column that is put in one box of covariates leaves the other."""
        added = set(self.past_covariates) - set(earlier.past_covariates)
        known = tuple(name for name in self.covariates if name not in added or name not in earlier.covariates)
        past = tuple(name for name in self.past_covariates if name not in known)
        return replace(self, covariates=known, past_covariates=past)

    def with_one_role_each(self) -> "Choices":
        """The page fills in the measurements itself, so they give way to any other role that a column is given."""
        others = {*self.time, *self.ids, *self.covariates, *self.past_covariates}
        return replace(self, targets=tuple(name for name in self.targets if name not in others))

    @property
    def reader_arguments(self) -> dict[str, Any]:
        """For `read_table`."""
        return {
            "time": list(self.time) or None,
            "id": list(self.ids) or None,
            "na_values": _codes(self.missing_codes),
            "keep_values": _codes(self.true_readings),
            "day_first": self.date_order and self.date_order == "day",
            **{name: getattr(self, name) for name in ("timezone", "time_format", "decimal", "encoding", "sheet")},
        }

    @property
    def codes(self) -> CodeRules:
        return CodeRules(_codes(self.true_readings))

    @property
    def calendar(self) -> str | None:
        return self.holidays and calendar_code(self.holidays)

    def declared(self, targets: Container[str]) -> Declared:
        given: dict[str, Any] = {
            "kind": {OTHER_TARGETS: self.kind},
            "lower_bound": {OTHER_TARGETS: self._bound("lower_bound", "-inf")},
            "upper_bound": {OTHER_TARGETS: self._bound("upper_bound", "inf")},
        }
        for setting, target, value in self.overrides:
            if target in targets and given[setting][OTHER_TARGETS] is None:
                given[setting][target] = value
        return Declared(**given)

    @property
    def clean(self) -> bool | None:
        return None if self.cleaning is None else self.cleaning == "always"

    def _bound(self, name: str, no_bound: str) -> float | None:
        text = getattr(self, name)
        try:
            return text and float(no_bound if text.lower() == "none" else text)
        except ValueError:
            raise InputError(f"Cannot read {text!r} as {FLAGS[name]}. Give a number such as 0.5, or none.") from None


LABELS = {each.name: each.metadata["label"] for each in fields(Choices) if each.metadata}
FLAGS = {each.name: each.metadata["flag"] for each in fields(Choices) if each.metadata}


def _codes(text: str | None) -> list[str]:
    """Messages show a code in quotation marks, which people copy along with it. "-200,0" is one number."""
    return [code for part in re.split(r";|,(?!\d)", text or "") if (code := part.strip().strip("'\""))]
