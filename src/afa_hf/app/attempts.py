"""Do a visitor's work so that their notes stay theirs, and any failure ends in words."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from afa_hf.app.visits import GONE
from afa_hf.data.notes import Message, collect_notes, logger
from afa_hf.errors import InputError


@dataclass
class Outcome:
    notes: list[Message] = field(default_factory=list)
    problem: str | None = None


@contextmanager
def attempt() -> Iterator[Outcome]:
    outcome = Outcome()
    try:
        with collect_notes() as outcome.notes:
            yield outcome
    except (InputError, FloatingPointError) as error:
        outcome.problem = error.message if isinstance(error, InputError) else str(error)
    except FileNotFoundError:  # the visit ended while its request ran
        outcome.problem = GONE
    except MemoryError:
        outcome.problem = "There is not enough memory. Try fewer series or rows at a time."
    except Exception:
        logger.exception("The app failed on a visitor's request.")
        outcome.problem = "This is a fault in the app. Please report it, with what its terminal or log shows."
