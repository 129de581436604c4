"""Compile the parts of a solve that only some calls need, when the first such call comes."""

from sable.backends.cpu.assembly import Changes, load_changes
from sable.backends.cpu.balance import NO_BALANCE, load_balance, share_imbalance
from sable.backends.cpu.compensation import compensate, prepare_compensation
from sable.backends.cpu.workspace import CpuModel, Features, Shape, Workspace, no_start
from sable.jit import address_of


def features_for(shape: Shape, model: CpuModel, work: Workspace, changes: Changes) -> Features:
    """Each list of arguments must have the types of that function's `call_at`."""
    variant, found = (shape.dtype, shape.width), Features()
    if shape.patches:
        arguments = model, work.point, changes, work.scenario
        found = found._replace(load_changes=address_of(load_changes, shape.width, *arguments))
    if shape.balance:
        found = found._replace(
            load_balance=address_of(load_balance, variant, model, work, *NO_BALANCE),
            share_imbalance=address_of(share_imbalance, variant, model, work, NO_BALANCE[0]),
        )
    if shape.compensated:
        given = model, work, no_start(shape.dtype), changes
        found = found._replace(
            prepare_compensation=address_of(prepare_compensation, variant, *given),
            compensate=address_of(compensate, variant, work.compensation, work.step),
        )
    return found
