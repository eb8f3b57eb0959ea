"""What a user states about a table, where the file itself leaves it open."""

from __future__ import annotations

from dataclasses import dataclass

from jaxsddp.errors import InputError

DATE_ORDERS = ("month-first", "day-first")


@dataclass(frozen=True)
class Choices:
    """Each of the three options is told from the file if it is None."""

    sheet: str | None = None
    header_row: int | None = None  # counted from 1, as a spreadsheet shows it
    date_order: str | None = None
    spelling: str = ""  # how this user would give an {option} or its {flag}; empty if there is no way to

    def __post_init__(self) -> None:
        if self.date_order not in (None, *DATE_ORDERS):
            raise InputError(f"date_order must be day-first or month-first, not {self.date_order!r}")

    def advice(self, option: str) -> str:
        """The end of a refusal, which names the option that would settle it."""
        spelt = self.spelling.format(option=option, flag=option.replace("_", "-"))
        return f", or state {spelt}" if spelt else ""


NO_CHOICES = Choices()
