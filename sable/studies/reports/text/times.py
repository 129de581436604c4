"""Hours and energy, in words."""

from sable.studies.reports.data.timeline import Spells, Timeline, time_text
from sable.studies.reports.text.tables import counted


def hours(value: float) -> str:
    digits = f"{value:,.2f}".rstrip("0").rstrip(".") if value >= 0.1 else f"{value:.2g}"
    return f"{digits} h"


def time_overview(time: Timeline) -> list[tuple[str, str]]:
    parts = [f"{hours(time.hours)} from {time_text(time.start)} to {time_text(time.end)}"]
    if time.series > 1:
        parts.append(f"summed over {time.series:,} series")
    if time.gaps:
        parts.append(f"without {counted(time.gaps, 'gap')} of over a day")
    if time.clock_changes:
        parts.append(f"with {counted(time.clock_changes, 'clock change')}")
    return [("period", ", ".join(parts)), *(("assumed", each) for each in time.assumptions)]


def energy(time: Timeline) -> str:
    def mwh(value: float) -> str:
        return f"{value:,.{1 if abs(time.losses_mwh) >= 100 else 3}f} MWh"

    text = f"load {mwh(time.load_mwh)}, losses {mwh(time.losses_mwh)}, slack {mwh(time.slack_mwh)}"
    text += f", not supplied {mwh(time.lost_load_mwh)}" * bool(time.lost_load_mwh)
    return text + f"; without {hours(time.unsolved_hours)} unsolved" * bool(time.unsolved_hours)


def spell_header(word: str) -> list[str]:
    return [word, "longest spell", "from"]


def spell_cells(spells: Spells, row: int) -> list[str]:
    since = time_text(spells.longest_from[row]) or ""
    return [hours(spells.hours[row]), hours(spells.longest[row]), since]
