"""Random outages for training and testing."""

import numpy as np

from sable.arguments import whole_number
from sable.arrays import Ints
from sable.errors import InputError
from sable.grid.connectivity import bridges
from sable.grid.tables import GeneratorKind
from sable.learn.problem import Problem, tables_of
from sable.learn.security import padded
from sable.scenarios.contingencies.contingency import able_to_trip, whole_branch

INTACT_SHARE = 0.1

# A sample that still cuts buses off after this many draws loses one of its outages.
DRAWS = 20
AT_ONCE = 1024


def sample_outages(
    problem: Problem, count: int, most: int = 1, *, seed: int = 0
) -> dict[str, Ints]:
    """`outage` and `gen_outage` for `count` samples: rows, with -1 for none.

    A tenth of the samples are intact, and the others have 1 to `most` branches or generators out,
    each as likely as another. None cuts a bus off or takes out the generator that balances.
    """
    count, most = whole_number("count", count, least=0), whole_number("most", most, least=1)
    random = np.random.default_rng([whole_number("seed", seed, least=0, most=2**64 - 1), 1])
    net, switchboard = problem.net, tables_of(problem).engine.switchboard
    able_branches, able_generators = able_to_trip(net)
    able_generators &= net.gens.kind == GeneratorKind.GENERATOR
    able_generators[problem._decisions.balancing] = False
    groups = sorted(
        {tuple(whole_branch(net, row)) for row in np.flatnonzero(able_branches).tolist()}
    )
    generators = np.flatnonzero(able_generators)
    if not (len(generators) or (able_branches & ~bridges(net)).any()):
        raise InputError(
            f"nothing in {net.name} can go out without cutting a bus off or tripping the slack"
        )
    choices = len(groups) + len(generators)
    if most > choices:
        raise InputError(f"{net.name} has {choices} elements that can go out, not {most}")

    # What each choice takes out. The last row, of -1, is for no choice.
    branch_rows = padded([*groups, *[()] * (len(generators) + 1)])
    generator_rows = np.concatenate([np.full(len(groups), -1), generators, [-1]])
    wanted = np.where(random.random(count) < INTACT_SHARE, 0, random.integers(1, most + 1, count))
    chosen = np.full((count, most), -1)
    for first in range(0, count, AT_ONCE):
        rows, draws = np.arange(first, min(first + AT_ONCE, count)), 0
        while len(rows):
            drawn = np.stack([random.choice(choices, most, replace=False) for _ in rows])
            chosen[rows] = np.where(np.arange(most) < wanted[rows, None], drawn, -1)
            opened = branch_rows[chosen[rows]].reshape(len(rows), -1)
            lost = switchboard.lost_buses(switchboard.after(opened, None, len(rows)))
            rows = rows[np.broadcast_to((lost & (net.bus_ids >= 0)).any(axis=1), len(rows))]
            draws += 1
            wanted[rows] -= draws % DRAWS == 0
    outage = branch_rows[chosen].reshape(count, most * branch_rows.shape[1])
    return {"outage": outage, "gen_outage": generator_rows[chosen]}
