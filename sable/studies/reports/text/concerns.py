"""The warnings that `Solver.solve` would give, once for a whole study."""

import numpy as np

from sable.errors import ConvergenceWarning, some_of, warn
from sable.grid.names import Names
from sable.grid.network import Network
from sable.solving.reporting import describe_failures, warn_of_doubt
from sable.status import Status
from sable.studies.reports.data.findings import Findings
from sable.studies.reports.data.scan import HIGHEST
from sable.studies.reports.data.tally import Tally
from sable.studies.reports.text.tables import SHOWN, counted, printable

_SUSPICIOUS_LOAD_RATIO = 5


def warn_of_concerns(net: Network, tally: Tally, units: str) -> None:
    """`units` says what the scenarios' units are."""

    def naming(status: Status) -> str:
        labels = [each.label for each in tally.worst["failed"] if each.value == status]
        return _some(labels[:SHOWN], tally.statuses[status])

    if tally.statuses[1:].any():
        lines = [describe_failures(tally.statuses, naming)]
        usual = np.abs(net.pd).sum()
        if usual and (ratio := tally.totals[HIGHEST, 2] / usual) > _SUSPICIOUS_LOAD_RATIO:
            lines.append(f"the load is up to {ratio:.4g} times the case's; {units}")
        warn("\n  ".join(lines), ConvergenceWarning)
    if count := tally.counts[2]:
        first = tally.worst["doubtful"][0]
        place = printable(Names(net).bus(first.where))
        warn_of_doubt(_some([first.label], count), first.value, place)


def warn_of_outages(report: Findings) -> None:
    outages = report.outages
    if len(failed := report.unsolved_scenarios):
        which = _some([report.label(k) for k in failed["scenario"][:SHOWN]], len(failed))
        warn(
            f"{len(failed):,} of {counted(report.scenarios, 'scenario')} did not converge even "
            f"with no outage, so no contingency is checked in {which}",
            ConvergenceWarning,
        )
    if len(unsolved := report.unsolved):
        which = some_of([printable(report._title(k)) for k in unsolved], most=3)
        count = f"{len(unsolved):,} of {counted(len(outages), 'outage')}"
        warn(
            f"{count} did not converge, so their limits are unchecked: {which}", ConvergenceWarning
        )
    if len(doubtful := report.doubtful):
        which = some_of([printable(report._title(k)) for k in doubtful.tolist()], most=3)
        warn_of_doubt(f"the outage of {which}", outages["vm_min"][doubtful].min(), "")


def _some(labels: list[str], count: int) -> str:
    if not labels:
        return counted(count, "scenario")
    rest = f" and {count - len(labels):,} more" if count > len(labels) else ""
    return f"scenario {printable(', '.join(labels))}{rest}"
