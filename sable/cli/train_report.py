"""What `sable train` prints, from the facts that its --json gives."""

import math
from typing import Any

from sable.learn.evaluation import meaning_of_feasible, share_text, violation_rows
from sable.reports import Report


def training_report(facts: dict[str, Any]) -> Report:
    limits = "relaxed: no branch limits in training" if facts["relaxed"] else "with branch limits"
    network = " with the graph network" if facts["model"] == "graph" else ""
    title = f"{facts['method']}{network} on {facts['case']}, {limits}"
    return Report(title, _rows(facts), notes=_notes(facts))


def _rows(facts: dict[str, Any]) -> list[tuple[str, str]]:
    own = "network + correction" if facts["corrected"] else "network alone"
    answers = {own: "unrepaired_"}
    if facts["repair"]:
        answers["with the repair"] = ""
    rows = [(topic, _quality(facts, prefix)) for topic, prefix in answers.items()]
    rows.append(("constant + repair", _quality(facts, "constant_")))
    for name, heading in (("seen", "seen or no outages"), ("unseen", "unseen outages")):
        part = facts[name]
        if part:
            rows.append((heading, f"{part['samples']:,} of the test samples"))
            rows += [(f"  {topic}", _quality(part, prefix)) for topic, prefix in answers.items()]

    texts = {"test": "{samples:,} samples, of which {unrepaired_failed:,} have no power flow"}
    times = ["{unrepaired_s_per_sample:.2e} s for the " + own]
    if facts["repair"]:
        times.append("{s_per_sample:.2e} s with the repair")
    if facts["ipopt"]:
        texts["no feasible point"] = "{infeasible_share:.1%} of the samples"
        if facts["unsolved"]:
            texts["no feasible point"] += "; for {unsolved:,} more no optimum was found"
        times.append("{optimum_s_per_sample:.2e} s for the optimum")
    texts["time for a sample"] = ", ".join(times)
    texts["cost"] = "{cost:,.2f} against {optimal_cost:,.2f} $/h, in {compared:,} samples"
    if not facts["ipopt"]:
        texts["cost"] = "{cost:,.2f} $/h; the gap is unknown without --ipopt"
    elif math.isnan(facts["gap_percent"]):
        texts["cost"] = "unknown, as no test sample could be compared"
    if facts["relaxed"]:
        texts["relaxed problem"] = f"the {own} keeps its limits in " + "{relaxed_met_share:.1%}"
        if not math.isnan(facts["relaxed_gap_percent"]):
            texts["relaxed problem"] += ", {relaxed_gap_percent:.3f} % above its optimum"
    rows += [(topic, text.format(**facts)) for topic, text in texts.items()]
    if facts["samples"] > facts["failed"]:
        rows += violation_rows(facts)
    training = (
        "{epochs} epochs of {training_samples:,} samples in {training_s:.0f} s "
        "({samples_per_s:,.0f} a second); {training_failures:,} did not converge"
    )
    rows.append(("training", training.format(**facts)))

    return rows


def _notes(facts: dict[str, Any]) -> list[str]:
    notes = [meaning_of_feasible(facts)]
    if facts["repair"]:
        notes[0] += " The cost and the violations are those with the repair."
    notes.append(
        "The gap is the cost above the optimum. The constant dispatch shows what can be had "
        "without learning."
    )
    if facts["corrected"]:
        notes.append(
            "DC3 corrects the network's answers. To test without that, pass --option test_steps=0."
        )
    return notes


def _quality(facts: dict[str, Any], prefix: str) -> str:
    """The gap and the feasibility of the answer whose figures have this prefix."""
    gap, possible = facts[f"{prefix}gap_percent"], facts[f"{prefix}feasible_of_possible"]
    text = f"{share_text(facts[f'{prefix}feasible_share'])} feasible"
    if facts["compared"] < facts["samples"] and not math.isnan(possible):
        text += f" ({share_text(possible)} of those that can be)"
    return text if math.isnan(gap) else f"gap {gap:.3f} %, {text}"
