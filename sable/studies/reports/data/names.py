"""What reports call branches and generators: rows from 1, with what a person knows them by."""

from sable.forking import cached_property
from sable.grid.network import Network

_BRANCH_TABLES = ("line", "trafo", "trafo3w", "impedance", "switch", "xward")
GENERATOR_TABLES = ("ext_grid", "gen", "sgen", "storage", "asymmetric_sgen")


class Names:
    """The methods take rows from 0."""

    def __init__(self, net: Network) -> None:
        self._net = net

    def branch(self, row: int) -> str:
        branches = self._net.branches
        ends = self._net.bus_ids[[branches.from_bus[row], branches.to_bus[row]]]
        return f"branch {row + 1} ({self._branches.get(row) or f'{ends[0]}-{ends[1]}'})"

    def generator(self, row: int) -> str:
        bus = self._net.bus_ids[self._net.gens.bus[row]]
        return f"generator {row + 1} ({self._generators.get(row) or f'bus {bus}'})"

    @cached_property
    def _branches(self) -> dict[int, str]:
        return self._pandapower_names(_BRANCH_TABLES)

    @cached_property
    def _generators(self) -> dict[int, str]:
        return self._pandapower_names(GENERATOR_TABLES)

    def _pandapower_names(self, tables: tuple[str, ...]) -> dict[int, str]:
        names: dict[int, str] = {}
        for name in set(tables) & set(self._net.elements):
            table = self._net.elements[name]
            for index, rows in zip(table.index.tolist(), table.row.tolist(), strict=True):
                if name == "trafo3w":
                    sides = zip(rows, ("hv", "mv", "lv"), strict=True)
                    names |= {row: f"{name} {index} {side}" for row, side in sides}
                else:
                    names[rows] = f"{name} {index}"
        return names
