"""Each sample's inputs. Sample k depends only on the grid, the recipe and k."""

import numpy as np

from sable.datasets import dispatch
from sable.datasets.outages import Outages, in_service
from sable.datasets.recipe import Recipe, Stream
from sable.grid.network import Network
from sable.solving.inputs import Inputs


class Sampler:
    """`case_solves` says whether the case's own dispatch has a power flow."""

    def __init__(self, net: Network, recipe: Recipe, case_solves: bool) -> None:
        self.net, self.recipe, self._case_solves = net, recipe, case_solves
        self._outages = Outages(net, recipe) if recipe.outages[1] else None

    def draw(self, rows: range) -> Inputs:
        """The keywords of `Solver.solve`, or for an optimum those of `Problem.optimum`."""
        net, recipe = self.net, self.recipe
        level = recipe.uniform(*recipe.load_range, rows, Stream.LOAD_LEVEL)[:, None]
        inputs: Inputs = {}
        for name, stream in (("pd", Stream.PD), ("qd", Stream.QD)):
            inputs[name] = recipe.varied(getattr(net, name), recipe.spread, rows, stream)
            inputs[name] *= level
        if self._outages:
            inputs |= self._outages.draw(rows)
        if spread := recipe.impedance_spread:
            inputs["r"] = recipe.varied(net.r, spread, rows, Stream.R)
            inputs["x"] = recipe.varied(net.x, spread, rows, Stream.X)
        if recipe.optimum:
            ones = np.ones(net.n_gen)
            inputs["cost_scale"] = recipe.varied(ones, recipe.cost_spread, rows, Stream.COST)
            return inputs
        running = in_service(net.gens.on, inputs.get("gen_outage"), len(rows))
        pg = dispatch.active_power(net, recipe, rows, inputs["pd"], running, self._case_solves)
        return inputs | {"pg": pg, "vg": dispatch.voltages(net, recipe, rows)}
