"""Save a net so that its inverters' curves survive."""

import copy
from os import PathLike, fspath
from typing import Any


def to_json(net: Any, path: str | PathLike[str]) -> None:
    """As `pandapower.to_json`, which by itself drops the curves and areas of a DERController.

    The file is an ordinary one of pandapower's, with one more attribute in each such controller.
    """
    import pandapower

    from sable.formats.pandapower.inverters import KEPT, MODELS, described

    saved = copy.deepcopy(net)
    for controller in saved.controller.object:
        models = {name: getattr(controller, name, None) for name in MODELS}
        whole = {name: each for name, each in models.items() if not isinstance(each, str | None)}
        if whole:
            setattr(controller, KEPT, {name: described(each) for name, each in whole.items()})
    pandapower.to_json(saved, fspath(path))
