"""pandapower nets and their JSON files. pandapower and pandas are imported only to read one."""

from typing import Any

from sable.errors import require
from sable.grid.network import Network


def read_net(net: Any, name: str = "") -> Network:
    from sable.formats.pandapower.network import from_net

    return from_net(net, name)


def read_json(text: str, name: str) -> Network:
    require("pandapower", "pandapower")
    from sable.formats.pandapower.json_file import net_from_json

    return read_net(net_from_json(text), name)
