"""One more solve with the matrix at a solution, which is what its derivatives take."""

from sable.backends.cpu.interior.ldl import factorise
from sable.backends.cpu.interior.linearising import linearise
from sable.backends.cpu.interior.stepping import change_of, solve
from sable.backends.cpu.interior.transfer import Transfer, load, store
from sable.backends.cpu.interior.workspace import Arrangement, Scratch
from sable.backends.cpu.lanes import split
from sable.backends.cpu.tiles import as_in
from sable.jit import compiled


@compiled
def respond(
    layout: Arrangement, work: Scratch, loaded: Transfer, stored: Transfer, first: int, count: int
) -> None:
    """For one tile of scenarios. The forces are loaded into `x_step`, and solved for in place."""
    for k in range(count):
        for field in range(len(loaded.arrays)):
            load(loaded, field, first + k, k)
    zero = as_in(work.x, 0)
    linearise(layout, work, zero, (False, zero > 0))
    factorise(layout, work.matrix)
    solve(layout, work)
    for limit in range(work.excess.rows):
        work.slack_step[limit] = split(work.excess[limit])[1] * change_of(layout, work, limit)
    for k in range(count):
        store(stored, first + k, k)
