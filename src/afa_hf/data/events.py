"""Tell a table of events, with a row for each order, payment or request, from one of readings."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from afa_hf.data.notes import collect_notes
from afa_hf.data.reading.cells import TIMESTAMP, mostly
from afa_hf.data.reading.names import words
from afa_hf.data.rows import read_instants
from afa_hf.data.time.clocks import as_numbers
from afa_hf.data.time.durations import HOUR

FEWEST_ROWS, _SERIES_JUDGED = 20, 200
_EVENT_WORDS = {
    *("order", "invoice", "transaction", "txn", "payment", "receipt", "purchase", "booking", "request", "ticket"),
    *("trip", "ride", "charge", "claim", "donation", "bestellung", "rechnung", "commande", "facture", "pedido"),
}
_NUMBERING_WORDS = {"id", "no", "nr", "num", "number", "ref", "reference", "code", "key"}
_AMOUNT_WORDS = {
    *("amount", "amt", "total", "subtotal", "revenue", "sales", "quantity", "qty", "units", "paid", "spent", "spend"),
    *("fare", "fee", "debit", "credit", "gross", "net", "bytes", "betrag", "umsatz", "menge", "montant", "importe"),
}
# "Total price" is an amount, but "total nitrogen" is not.
_QUALIFIERS = {
    "price",
    "cost",
    "value",
    "line",
    "lineitem",
    "item",
    "sale",
    "sold",
    "sent",
    "grand",
    "usd",
    "eur",
    "gbp",
}


def names_an_event(name: Hashable) -> bool:
    """As "Order ID", "InvoiceNo" and "payment_date" do."""
    own = set(words(name))
    return bool(own & _EVENT_WORDS) and (own - _EVENT_WORDS <= _NUMBERING_WORDS | {"date", "time", "timestamp", "at"})


def numbers_events(column: pd.Series) -> bool:
    """Whether the column holds order numbers or the like. One that is called "payment" may hold the amounts."""
    if not names_an_event(column.name) or column.dtype.kind == "M" or column.nunique() <= len(column) / 10:
        return False
    if column.dtype.kind == "O" or _NUMBERING_WORDS & set(words(column.name)):
        return not mostly(column, TIMESTAMP)
    return bool(column.diff().abs().isin((0, 1)).mean() > 0.9)


def names_an_amount(name: Hashable) -> bool:
    own = set(words(name))
    is_worth = bool(own & _EVENT_WORDS and own & {"value", "price"})
    return (is_worth or bool(own & _AMOUNT_WORDS)) and own <= _AMOUNT_WORDS | _QUALIFIERS | _EVENT_WORDS


def has_event_times(df: pd.DataFrame, time: str, id: str | None, amounts: Sequence[str] = ()) -> bool:
    """Whether the rows of each `id` come at random, or in random numbers at a time, rather than one for each step.

    Not if one of the `amounts` keeps rising, as a meter does that is read now and then.
    """
    if len(df) < FEWEST_ROWS:
        return False
    codes = np.zeros(len(df), int) if id is None else pd.factorize(df[id])[0]
    judged = codes < _SERIES_JUDGED
    with collect_notes():
        times = as_numbers(read_instants(df[time][judged])[0]).astype(float)
    order = np.lexsort((times, codes[judged]))
    within = (np.diff(codes[judged][order]) == 0) & np.isfinite(np.diff(times[order]))
    for name in amounts:
        changes = np.diff(pd.to_numeric(df[name][judged], errors="coerce").to_numpy(float, na_value=np.nan)[order])
        if (changes[within] > 0).sum() > 9 * (changes[within] < 0).sum():
            return False

    gaps = np.diff(times[order])[within]
    if id is not None and np.count_nonzero(gaps) < len(np.unique(codes[judged])) / 10:  # the id numbers the events
        return has_event_times(df, time, None, amounts)
    rows_at_a_time = np.diff(np.flatnonzero(np.diff(times[order], prepend=np.nan, append=np.nan) != 0))
    if len(rows_at_a_time) > 1 and np.mean(np.diff(rows_at_a_time) != 0) > 0.3:
        return True
    if len(gaps := gaps[gaps > 0]) < FEWEST_ROWS / 2:
        return False
    # Readings keep near a multiple of their step, however many are lost. Of random gaps, many are far shorter.
    short, usual = np.quantile(gaps, [0.1, 0.5], method="lower")
    steps = short, max(gaps.min(), min(short, HOUR))  # to the second, any times are on a grid
    return bool(short < usual / 3 and all(np.mean(np.abs(gaps / s - np.rint(gaps / s)) < 0.1) < 0.7 for s in steps))
