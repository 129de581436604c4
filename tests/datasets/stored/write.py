"""Wrote `unfinished` and `unfinished.npz` with release e4a1dae.

Never run it with a later Sable: the files show what users have stored.
It was run from a checkout of that release, with this folder as its argument.
"""

import contextlib
import sys
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np

import sable
from sable import datasets

RECIPE = {"samples": 4, "chunk_size": 2, "seed": 3, "outages": 1, "controls": True}


def write(folder):
    net = sable.load("tests/cases/controls.raw")
    with tempfile.TemporaryDirectory() as whole:
        batch = datasets.write(net, whole, **RECIPE)[:]
    np.savez_compressed(folder / "unfinished.npz", vm=batch.outputs["vm"], **batch.inputs)

    write_batch = datasets.folder.DatasetFolder.write_batch

    def interrupted(self, grid, batch):
        if batch.sample[0]:
            raise KeyboardInterrupt
        return write_batch(self, grid, batch)

    with (
        mock.patch.object(datasets.folder.DatasetFolder, "write_batch", interrupted),
        contextlib.suppress(KeyboardInterrupt),
    ):
        datasets.write(net, folder / "unfinished", threads=1, **RECIPE)


if __name__ == "__main__":
    write(Path(sys.argv[1]))
