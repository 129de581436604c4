"""Start the rows of a time series from the polynomial of their `seam.Band`."""

from sable.backends.cpu.equations import refresh_bus
from sable.backends.cpu.jobs import NewtonJob
from sable.backends.cpu.lanes import join, where
from sable.backends.cpu.tiles import as_in, zero_pair
from sable.backends.cpu.workspace import CpuModel, Workspace
from sable.jit import compiled


@compiled
def interpolate_start(model: CpuModel, work: Workspace, job: NewtonJob) -> None:
    """Move the free coordinates of each lane, by Horner's rule."""
    point, places, given = work.point, work.place_in_band, job.interpolation
    if not len(given.buses):
        return
    for k in range(len(work.scenario)):
        places[0, 0, k] = given.place[work.scenario[k]]
    # Numba counts a reference each time that an array is taken from a record.
    terms, buses, place = given.terms, given.buses, places[0]
    for i in range(len(buses)):
        bus, guess = buses[i], zero_pair(places)
        for power in range(terms.shape[1]):
            va, vm = as_in(places, terms[bus, power, 0]), as_in(places, terms[bus, power, 1])
            guess = guess * place + join((va, vm))
        point.polar[i] = where(point.free[i], guess, point.polar[i])
        refresh_bus(point, i)
