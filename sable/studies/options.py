"""The options of every run, and those that several studies share."""

import os
import re
from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import numpy as np

from sable.arguments import real_from, whole_from
from sable.errors import InputError
from sable.grid.network import Network
from sable.options import SWITCH, Record, from_keywords, left_to_auto, option, split_keywords
from sable.solving.options import Options, solver_options
from sable.solving.starts import STARTS
from sable.store.destination import FOLDER, Outlets, Store
from sable.store.manifest import MANIFEST, Manifest, read_manifest
from sable.studies.executors import Executor, LocalExecutor
from sable.studies.sources import default_chunk_size


class RunOptions(NamedTuple):
    """Where a study is solved and stored. None of this changes what it finds."""

    out: Annotated[
        str | os.PathLike[str] | None,
        option("a folder, which can be resumed, or a single file", parse=Path, metavar="PATH"),
    ] = None
    resume: Annotated[
        bool,
        option("finish an interrupted run in the output folder, if there is one", choices=SWITCH),
    ] = False
    overwrite: Annotated[bool, option("replace existing output", choices=SWITCH)] = False
    chunk_size: Annotated[
        int | None,
        option(
            "how many scenarios to solve at a time; by default the grid's size decides",
            check=whole_from(1),
            parse=int,
            metavar="N",
        ),
    ] = None
    client: Annotated[
        Any, option("a Dask distributed.Client whose workers do the solving", flag=False)
    ] = None
    progress: Annotated[
        bool | None, option("whether to show a bar; by default only on a terminal", flag=False)
    ] = None

    def executor(
        self, net: Network, solver_keywords: Mapping[str, Any], security: bool = False
    ) -> Executor:
        """`security` says that the study is a verdict on it, which decides what "auto" means."""
        kept = self._begun_with(net, left_to_auto(Options, solver_keywords))
        solver_keywords = solver_options(net, {**solver_keywords, **kept}, security)._asdict()
        if self.client is None:
            return LocalExecutor(net, solver_keywords, self.progress)
        from sable.studies.cluster import ClusterExecutor  # Dask is optional, and slow to import.

        return ClusterExecutor(net, solver_keywords, self.progress, self.client)

    def resumed_manifest(self) -> Manifest | None:
        """That of the run in `out`, if one is there and is to be resumed."""
        if not (self.resume and isinstance(self.out, str | os.PathLike)):
            return None
        folder = Path(self.out).expanduser()
        return read_manifest(folder) if (folder / MANIFEST).exists() else None

    def _begun_with(self, net: Network, names: list[str]) -> dict[str, Any]:
        """These options as the run that is resumed has them, whatever "auto" means by now."""
        manifest = self.resumed_manifest()
        if manifest is None or not isinstance(net, Network):
            return {}
        stored = manifest["options"]
        weights = stored.get("distributed_slack")
        if weights is not None and np.shape(weights) != (net.n_gen,):
            return {}  # The store will say that the case changed.
        return {name: stored[name] for name in names if name in stored}

    def store(
        self,
        net: Network,
        outlets: Outlets = FOLDER,
        inputs: Mapping[str, Any] | None = None,
        chunk_size: int | None = None,
    ) -> Store:
        """`inputs` is what the study reads, by name. `chunk_size` replaces the usual default."""
        return Store(
            net,
            outlets,
            self.out,
            resume=self.resume,
            overwrite=self.overwrite,
            chunk_size=self.chunk_size,
            default_chunk_size=chunk_size or default_chunk_size(net),
            inputs=inputs or {},
        )


def split_options(
    keywords: Mapping[str, Any], record: type[Record]
) -> tuple[Record, RunOptions, dict[str, Any]]:
    """A study's keywords as its own record, the run's options and the keywords of its `Solver`."""
    own, running, solving = split_keywords(keywords, record, RunOptions, Options)
    return from_keywords(record, own), from_keywords(RunOptions, running), solving


def _area_list(name: str, given: Any) -> list[str]:
    """One area or several, of which numbers may also come as "1,2"."""
    is_single = isinstance(given, str) or not isinstance(given, Iterable)
    areas: list[str] = []
    for each in [given] if is_single else given:
        if isinstance(each, bool) or not isinstance(each, str | Integral):
            raise InputError(f"{name} takes the numbers or names of areas, not {each!r:.60}")
        text = str(each)
        areas += re.findall("[0-9]+", text) if re.fullmatch("[0-9, ]+", text) else [text]
    if not areas:
        raise InputError(f"{name} is empty; leave it out to monitor every area")
    return sorted(set(areas))


StartOption = Annotated[
    str,
    option(
        "the voltages that Newton's method starts from; auto uses the solved base case",
        choices=STARTS,
    ),
]
VmLimitsOption = Annotated[
    tuple[float, float] | None,
    option(
        "the lowest and highest voltage of all buses, per unit; by default the case's own",
        parse=float,
        metavar=("LOW", "HIGH"),
    ),
]
VmLimitsAfterOption = Annotated[
    tuple[float, float] | None,
    option(
        "the voltage limits after a contingency; by default those of the intact grid",
        parse=float,
        metavar=("LOW", "HIGH"),
    ),
]
MaxLoadingOption = Annotated[
    float,
    option(
        "a branch is overloaded above this multiple of its limit, so 0.8 means 80 %",
        check=real_from(0),
        parse=float,
        metavar="X",
    ),
]
MonitorAreasOption = Annotated[
    Sequence[int | str] | None,
    option(
        "judge only the buses in these areas, by number or name, and the branches that touch them",
        check=_area_list,
        metavar="AREA",
        several=True,
    ),
]
MonitorKvOption = Annotated[
    tuple[float, float] | None,
    option(
        "judge only the buses whose nominal voltage is in this range, and the branches that "
        "touch them",
        parse=float,
        metavar=("LOW", "HIGH"),
    ),
]
VmChangeOption = Annotated[
    float | None,
    option(
        "how far a contingency may move a voltage, per unit, such as 0.05",
        check=real_from(0),
        parse=float,
        metavar="X",
    ),
]
SolveIslandedOption = Annotated[
    bool, option("if an outage cuts buses off, solve the part that stays supplied", choices=SWITCH)
]
FollowLoadOption = Annotated[
    bool,
    option(
        "make generation follow the load, except for generators that the scenarios set",
        choices=SWITCH,
    ),
]
ChronologicalOption = Annotated[
    bool | None,
    option(
        "if taps and shunts regulate, start each scenario where the one before left them; this "
        "is the default for a time series",
        choices=SWITCH,
        changes_results=False,  # The scenarios' own entry in the manifest says what applied.
    ),
]
TimezoneOption = Annotated[
    str | None,
    option(
        "the time zone of the scenarios' timestamps, such as Europe/Berlin or UTC",
        metavar="ZONE",
        changes_results=False,
    ),
]
