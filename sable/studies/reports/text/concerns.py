"""The warnings that `Solver.solve` would give, once for a whole study."""

import numpy as np

from sable.errors import ConvergenceWarning, some_of, warn
from sable.grid.network import Network
from sable.solving.engine import LOWEST_PLAUSIBLE_VM
from sable.solving.reporting import describe_failures, warn_of_low_voltage
from sable.status import Status
from sable.studies.reports.data.findings import Findings
from sable.studies.reports.data.names import Names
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
        lowest = tally.worst["vm_min"][0]
        place = f"{lowest.value:.3f} pu at {printable(Names(net).bus(lowest.where))}"
        warn_of_low_voltage(_some([lowest.label], count), place)


def warn_of_outages(report: Findings) -> None:
    outages = report.outages
    if len(unsolved := report.unsolved):
        which = some_of([printable(report._title(k)) for k in unsolved], most=3)
        count = f"{len(unsolved):,} of {counted(len(outages), 'outage')}"
        warn(
            f"{count} did not converge, so their limits are unchecked: {which}", ConvergenceWarning
        )
    if len(low := np.flatnonzero(outages["vm_min"] < LOWEST_PLAUSIBLE_VM)):
        which = some_of([printable(report._title(k)) for k in low.tolist()], most=3)
        warn_of_low_voltage(f"the outage of {which}", f"{outages['vm_min'][low].min():.3f} pu")


def _some(labels: list[str], count: int) -> str:
    if not labels:
        return counted(count, "scenario")
    rest = f" and {count - len(labels):,} more" if count > len(labels) else ""
    return f"scenario {printable(', '.join(labels))}{rest}"
