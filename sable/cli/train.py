"""Learn a case's AC optimal power flow, then test the model on new loads against Ipopt.

examples:
  sable train demo --method dc3
  sable train pglib_opf_case118_ieee --method deeplde --checkpoint model.pt --resume
  sable train case57 --method dc3 --loads dc3 --option train_steps=5
"""

import argparse
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, fields
from functools import partial
from typing import Any

import sable
from sable.cli.common import add_case, add_device, add_json, load_case, print_json, print_rows
from sable.errors import InputError, require

SAMPLES = 32768

# Each of the recipe's samples costs an Ipopt solve, so it takes more passes over fewer of them.
RECIPE_SAMPLES, RECIPE_EPOCHS = 1000, 200

# On a large grid the default training set shrinks to fit in this many bytes.
LOAD_BYTES = 2**29

# torch splits no element-wise operation that is smaller than this.
TORCH_GRAIN = 32768


def configure(parser: argparse.ArgumentParser) -> None:
    add_case(parser)
    parser.add_argument("--method", choices=("dc3", "deeplde"), required=True)
    add_json(parser)
    parser.add_argument("--quiet", action="store_true", help="show no progress bars")

    add = parser.add_argument_group("problem").add_argument
    add(
        "--branch-limits",
        action=argparse.BooleanOptionalAction,
        help="thermal and angle limits (default: on for deeplde, off for dc3, as published)",
    )
    add(
        "--start",
        choices=("optimum", "balanced", "case"),
        default="optimum",
        help="the untrained network's dispatch (default: the optimum at the case's own loads)",
    )

    add = parser.add_argument_group("loads").add_argument
    add(
        "--loads",
        choices=("uniform", "dc3"),
        default="uniform",
        help="uniform within --spread (default), or the DC3 paper's recipe",
    )
    add("--spread", type=float, help="of each uniform load (default: 0.1)")
    add("--samples", type=int, metavar="N", help=f"to train on (default: at most {SAMPLES})")
    add("--test-samples", type=int, metavar="N", default=200, help="to test on (default: 200)")
    add("--seed", type=int, default=0, help="of the loads and the training (default: 0)")

    add = parser.add_argument_group("training").add_argument
    add("--epochs", type=int, metavar="N", help="(default: 10, or 200 with --loads dc3)")
    add("--batch-size", type=int, metavar="N", help="(default: 64)")
    add("--learning-rate", type=float, metavar="RATE", help="Adam's peak rate (default: 0.002)")
    add("--width", type=int, metavar="N", help="of the hidden layers (default: 200)")
    add(
        "--option",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="an option of the method, such as penalty=20; may be repeated",
    )
    add_device(add)
    add("--checkpoint", metavar="FILE", help="write the run here after every epoch")
    add("--resume", action="store_true", help="carry on from --checkpoint, if it exists")


def run(arguments: argparse.Namespace) -> int:
    require("casadi", "learn")
    from sable import learn  # torch is slow to import, and --help needs none of it
    from sable.layer import PowerFlow
    from sable.learn.checkpoints import prepare

    kind = {"dc3": learn.DC3, "deeplde": learn.DeepLDE}[arguments.method]
    method = kind(**_options(kind, arguments.option))
    given = {field.name: getattr(arguments, field.name) for field in fields(learn.Settings)}
    if arguments.loads == "dc3" and arguments.epochs is None:
        given["epochs"] = RECIPE_EPOCHS
    settings = learn.Settings(**{name: value for name, value in given.items() if value is not None})
    _check_loads(arguments)
    prepare(arguments.checkpoint, arguments.resume)
    limits = kind is learn.DeepLDE if arguments.branch_limits is None else arguments.branch_limits
    if arguments.device == "cpu" and arguments.linear_solver == "cudss":
        raise InputError("--linear-solver cudss runs only on a GPU; pass --device cuda with it")
    layer = partial(PowerFlow, device=arguments.device, linear_solver=arguments.linear_solver)
    net = load_case(arguments)
    problem = learn.Problem(net, branch_limits=limits, start=arguments.start, layer=layer)

    progress = not arguments.quiet
    pd, qd = _loads(problem, arguments, arguments.samples, 2 * arguments.seed)
    saving = {"checkpoint": arguments.checkpoint, "resume": arguments.resume}
    with _torch_threads(settings.batch_size * problem.net.n_bus):
        model = learn.train(problem, method, pd, qd, settings, progress=progress, **saving)
    test_pd, test_qd = _loads(problem, arguments, arguments.test_samples, 2 * arguments.seed + 1)
    optimum = problem.optimum(test_pd, test_qd, progress=progress)
    report = learn.evaluate(model, test_pd, test_qd, optimum)
    seconds = sum(epoch.seconds for epoch in model.history)
    facts = {
        "case": problem.net.name,
        "method": method.name,
        "branch_limits": limits,
        "epochs": len(model.history),
        "training_samples": len(pd),
        "training_failures": sum(epoch.failed for epoch in model.history),
        "training_s": seconds,
        "samples_per_s": len(pd) * len(model.history) / seconds,
        **asdict(report),
    }
    (print_json if arguments.json else _print_text)(facts)
    return 0 if report.samples > report.failed else 1


@contextmanager
def _torch_threads(elements: int) -> Iterator[None]:
    """On small batches torch's other threads mostly spin, which starves a busy machine."""
    torch = require("torch", "learn")
    threads = torch.get_num_threads()
    torch.set_num_threads(1 if elements < TORCH_GRAIN else threads)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


def _options(kind: Any, settings: list[str]) -> dict[str, Any]:
    types: dict[str, Any] = {field.name: field.type for field in fields(kind)}
    options = {}
    for setting in settings:
        name, _, text = setting.partition("=")
        if name not in types:
            raise InputError(f"{kind.name} has no option {name!r}; it has {', '.join(types)}")
        try:
            options[name] = types[name](text)
        except ValueError:
            options[name] = text  # the method says what it expects
    return options


def _check_loads(arguments: argparse.Namespace) -> None:
    for flag, count in ("--samples", arguments.samples), ("--test-samples", arguments.test_samples):
        if count is not None and count < 1:
            raise InputError(f"{flag} must be at least 1, not {count}")
    if arguments.loads == "dc3" and arguments.spread is not None:
        raise InputError("--spread does not apply to --loads dc3")


def _loads(problem: Any, arguments: argparse.Namespace, count: int | None, seed: int) -> Any:
    from sable.learn import dc3_loads

    if arguments.loads == "dc3":
        return dc3_loads(problem, count or RECIPE_SAMPLES, seed=seed, progress=not arguments.quiet)
    count = count or min(SAMPLES, LOAD_BYTES // (16 * problem.net.n_bus))
    spread = 0.1 if arguments.spread is None else arguments.spread
    return sable.sample_loads(problem.net, count, spread, seed)


def _print_text(facts: dict[str, Any]) -> None:
    limits = "with" if facts["branch_limits"] else "without"
    print(f"{facts['method']} on {facts['case']}, {limits} branch limits")
    rows = {
        "training": "{epochs} epochs of {training_samples:,} samples in {training_s:.0f} s "
        "({samples_per_s:,.0f} a second); {training_failures:,} did not converge",
        "test": "{samples:,} samples, of which {failed} did not converge",
        "left out": "{infeasible} with no feasible point, {unsolved} that Ipopt did not solve",
        "gap": "{gap_percent:.3f} % ({cost:,.2f} against {optimal_cost:,.2f} $/h)",
        "largest violation": "{max_violation:.1e} p.u. on average, {worst_violation:.1e} at worst",
        "feasible at 1e-4": "{feasible_share:.1%}",
    }
    print_rows({label: text.format(**facts) for label, text in rows.items()})
