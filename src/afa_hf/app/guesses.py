"""What was guessed about a file, why, and the settings that would overrule each guess."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from afa_hf.app.choices import KIND_NAMES, Choices
from afa_hf.app.tasks import Reading
from afa_hf.data.profile import GIVEN
from afa_hf.data.quantities.kinds import LEVEL
from afa_hf.data.series import Series
from afa_hf.data.time.clocks import ScheduleClock

_CODES_READ_AS_MISSING = re.compile(r"(?:: |; |, )(-?\d[\d.e+]*) in [\d,]+ cell\(s\) of ")


class Offer(NamedTuple):
    """A button, and the `Choices` that it changes."""

    label: str
    changes: dict[str, Any]


class Guess(NamedTuple):
    text: str
    offers: tuple[Offer, ...]


def guesses(reading: Reading) -> Iterator[Guess]:
    """Settings hold for a whole column, so its ids are described together."""
    for name in reading.columns.targets:
        series = [one for one in reading.panel.targets if one.name == name and one.has_readings]
        yield from _kinds(name, series, reading.choices)
        for bound, word in (("lower_bound", "below"), ("upper_bound", "above")):
            found = [one for one in series if one.profile.evidence.get(bound, GIVEN) != GIVEN]
            if found:
                limit, why = getattr(found[0].profile.quantity, bound), found[0].profile.evidence[bound]
                lifted = _override(reading.choices, bound, name, math.inf if word == "above" else -math.inf)
                text = f"{name!r} never goes {word} {limit:.10g}{_share(found, series)}: {why}."
                yield Guess(text, (Offer(f"It can go {word} that", lifted),))
    yield from _timing(reading)
    if reading.choices.overrides:
        names = ", ".join(map(repr, dict.fromkeys(name for _, name, _ in reading.choices.overrides)))
        yield Guess(f"You have overruled guesses about {names}.", (Offer("Guess again", {"overrides": ()}),))


def known_ahead(reading: Reading) -> Iterator[Guess]:
    """A column that runs past the end of a measurement is likely to be a plan or a weather forecast."""
    choices, later = reading.choices, Counter[str]()
    for group in reading.panel.groups:
        ends = {one.name: _end(one) for one in (*group.targets, *group.covariates) if one.has_readings}
        first = min((ends[name] for name in group.target_names if name in ends), default=None)
        later.update(name for name, end in ends.items() if first is not None and end > first)
    for name, count in later.items():
        if count > len(reading.panel.groups) / 2 and name not in choices.covariates:
            offer = Offer("Use it as known ahead", {"covariates": (*choices.covariates, name)})
            yield Guess(f"{name!r} goes on after the other readings end, as a plan or a price list would.", (offer,))


def offers_in(text: str, choices: Choices) -> tuple[Offer, ...]:
    """What a note of the library would have the visitor type."""
    if text.startswith("Read as missing") and (codes := _CODES_READ_AS_MISSING.findall(text)):
        kept = "; ".join(filter(None, [choices.true_readings, *dict.fromkeys(codes)]))
        return (Offer("They are true readings", {"true_readings": kept}),)
    if text.startswith(("Set aside", "Filled in")):
        return (Offer("Believe every reading", {"cleaning": "never"}),)
    if "--aggregate sum" in text:
        return Offer("Add them up", {"aggregate": "sum"}), Offer("They are readings", {"aggregate": "none"})
    return ()


def _kinds(name: str, series: list[Series], choices: Choices) -> Iterable[Guess]:
    for kind, words in KIND_NAMES.items():
        own = [one for one in series if one.profile.quantity.kind == kind]
        contested = [one for one in own if dict(one.profile.quantity.evidence).get("kind", GIVEN) != GIVEN]
        if contested:
            profile = contested[0].profile
            others = [LEVEL] if kind != LEVEL else [each for each in KIND_NAMES if each != LEVEL]
            # A close call is settled either way, which narrows the band and allows totals.
            kinds = [kind, profile.quantity.rival] if profile.quantity.rival else others
            offers = (Offer(KIND_NAMES[each], _override(choices, "kind", name, each)) for each in kinds)
            text = f"{name!r} is read as “{words}”{_share(own, series)}: {profile.evidence['kind']}."
            yield Guess(text, tuple(offers))


def _timing(reading: Reading) -> Iterator[Guess]:
    series = [one for one in reading.panel.targets if one.has_readings]
    seasonal = [one for one in series if one.profile.season and not one.profile.is_season_given]
    lengths = [one.profile.clock.describe(one.profile.season or 0) for one in seasonal]
    for length, _ in Counter(lengths).most_common(3):
        own = [one for one, other in zip(seasonal, lengths, strict=True) if other == length]
        text = f"The pattern repeats every {length}{_share(own, series)}: {own[0].profile.evidence['season']}."
        yield Guess(text, (Offer("Nothing repeats", {"season": "none"}),))
    for profile in (one.profile for one in series):
        if isinstance(profile.clock, ScheduleClock):
            text = f"Readings come only at certain times: {profile.clock.describe_schedule(profile.spacing)}."
            yield Guess(text, (Offer("Forecast all times", {"step": profile.clock.describe(profile.spacing)}),))
            break


def _override(choices: Choices, setting: str, target: str, value: str | float) -> dict[str, Any]:
    return {"overrides": (*choices.overrides, (setting, target, value))}


def _share(some: list[Series], series: list[Series]) -> str:
    return f" in {len(some):,} of {len(series):,} series" if len(some) < len(series) else ""


def _end(series: Series) -> Any:
    return series.instants[series.reading_rows][-1]
