"""Wrote the checkpoints of version 2 in this folder, and `answers.json`, with release e4a1dae.

Never run it with a later Sable: the files show what users have stored.
It was run from a checkout of that release, with this folder as its argument.
"""

import contextlib
import json
import sys
from pathlib import Path

import numpy as np

import sable
from sable.learn import DC3, DeepLDE, Problem, Settings, load_model, train
from tests.learn.test_pandapower import mixed

SETTINGS = Settings(epochs=3, batch_size=8, width=4)
LISTED = {"line": {"branches": [1]}, "unit": {"generators": [4]}}


def runs():
    """For each file, the arguments of `train`, and the epoch after which it was interrupted."""
    demo, ring = sable.load("demo"), sable.load(mixed())
    conditions = {"outage": np.resize([3, -1, 4], (16, 1)), "cost_scale": np.linspace(1, 2, 5)}
    for name, problem, method, more, last in [
        ("finished_v2", Problem(demo, contingencies=LISTED), DeepLDE(), conditions, 3),
        ("unfinished_v2", Problem(demo), DC3(), {}, 2),
        ("pandapower_v2", Problem(ring), DeepLDE(), {}, 1),
    ]:
        pd, qd = sable.sample_loads(problem.net, 16, seed=1)
        yield name, {"problem": problem, "method": method, "pd": pd, "qd": qd, **more}, last


def write(folder):
    answers = {}
    for name, given, last in runs():

        def interrupt(model, last=last):
            if len(model.history) == last:
                raise KeyboardInterrupt

        path = folder / f"{name}.pt"
        with contextlib.suppress(KeyboardInterrupt):
            train(**given, settings=SETTINGS, checkpoint=path, on_epoch=interrupt)
        model, net = load_model(path), given["problem"].net
        answers[name] = {
            "pg": model.predict(1.05 * net.pd, net.qd, repair=False).pg[0].tolist(),
            "losses": [epoch.loss for epoch in train(**given, settings=SETTINGS).history],
        }
    (folder / "answers.json").write_text(json.dumps(answers, indent=1) + "\n")


if __name__ == "__main__":
    write(Path(sys.argv[1]))
