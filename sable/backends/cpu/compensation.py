"""Let the intact grid's factors serve scenarios that have branches out.

This is the compensation method, applied between the two substitutions (Alsaç, Stott and Tinney,
1983). An outage changes only the rows of J at its branch's ends. With J₀ = L U, and a change rₘ to
the row of bus m,

    J = L (1 + Σ aₘ bₘ) U,    where aₘ = L⁻¹ eₘ and bₘ = rₘ U⁻¹.

Each term of the sum is undone in turn, by the Sherman-Morrison formula in 2x2 blocks. aₘ and bₘ
are zero off the *path* from those buses to the root of the elimination tree, so few rows take part.
A tile works on all its lanes' paths at once; on another's path a lane only adds zeros.

A bus that has lost its supply keeps its row. No other row refers to it any more, so it only
follows them, and its part of a step is to be dropped.
"""

from sable import physics
from sable.backends.cpu.algebra import minus_product, restricted_inverse
from sable.backends.cpu.equations import admittance, coupling
from sable.backends.cpu.jobs import BranchChanges
from sable.backends.cpu.lanes import Lanes, any_lane, join, split, where
from sable.backends.cpu.lu import mark_parent, substitute_back, substitute_forward
from sable.backends.cpu.tiles import Tile, as_in, zero_pair, zero_row
from sable.backends.cpu.transfer import row_of
from sable.backends.cpu.workspace import Compensation, CpuModel, SharedStart, Workspace
from sable.jit import call_at, compiled, inlined, subroutine


@compiled
def prepare_compensation(
    model: CpuModel, work: Workspace, shared: SharedStart, changes: BranchChanges
) -> None:
    """Fill `work.compensation` for the outages that `work.point` has been patched with."""
    terms, n = work.compensation, work.step.rows
    _find_path(model, work, changes)
    for m in range(terms.sizes[0]):
        _changed_rows(model, work, shared, m)
        _solve_on_path(model, terms, shared, m)
        for earlier in range(m):
            _undo(terms, earlier, terms.a, m * n)
        middle = _identity(terms.a) + _projected(terms, m, terms.a, m * n)
        inverse = restricted_inverse(middle, zero_pair(terms.a) == 0)
        for k in range(terms.sizes[1]):
            terms.a[m * n + terms.path[k]] = terms.a[m * n + terms.path[k]] @ inverse


@subroutine
def substitute_shared(model: CpuModel, work: Workspace, shared: SharedStart, x: Tile) -> None:
    """x ← J⁻¹ x with the shared factors, for the lanes' own outages if they are compensated."""
    substitute_forward(model.plan, shared.factors, x)
    if work.compensation.bus.rows:
        call_at(work.features.compensate, work.compensation, x)
    substitute_back(model.plan, shared.factors, x)


@compiled
def compensate(terms: Compensation, x: Tile) -> None:
    """x ← (1 + Σ aₘ bₘ)⁻¹ x"""
    for m in range(terms.sizes[0]):
        _undo(terms, m, x, 0)


@subroutine
def _find_path(model: CpuModel, work: Workspace, changes: BranchChanges) -> None:
    """Note the buses at the ends of each lane's outages, once each, and the rows above them."""
    plan, terms, outage = model.plan, work.compensation, changes.outage
    for i in range(len(terms.on_path)):
        terms.on_path[i] = False
    for m in range(terms.bus.rows):
        terms.bus[m] = -1
    most = length = 0
    for k in range(len(work.scenario)):
        row, count = row_of(outage, work.scenario[k]), 0
        for end in range(2 * outage.shape[1]):
            if outage[row, end // 2] >= 0:
                i = plan.position[changes.bus[4 * outage[row, end // 2] + 3 * (end % 2)]]
                terms.on_path[i] = True
                new = True
                for m in range(count):
                    new &= terms.bus[m, 0, k] != i
                if new:
                    terms.bus[count, 0, k] = i
                    count += 1
        most = most if most > count else count
    for i in range(len(terms.on_path)):
        if terms.on_path[i]:
            terms.path[length] = i
            length += 1
            mark_parent(plan, terms.on_path, i)
    terms.sizes[0], terms.sizes[1] = most, length


@subroutine
def _changed_rows(model: CpuModel, work: Workspace, shared: SharedStart, m: int) -> None:
    """Put eₘ in aₘ and rₘ in bₘ."""
    plan, point, terms, first = model.plan, work.point, work.compensation, m * work.step.rows
    for k in range(terms.sizes[1]):
        terms.b[first + terms.path[k]] = 0
    for k in range(terms.sizes[1]):
        i = terms.path[k]
        has_p, has_q = split(work.equations[i])
        own = (terms.bus[m] == i) & (has_p | has_q)
        terms.a[first + i] = where(own, _identity(terms.a), 0)
        if not any_lane(own):
            continue
        power, near = zero_pair(terms.b), as_in(terms.b, shared.rectangular[i])
        for entry in range(plan.start[i], plan.start[i + 1]):
            if point.patch_of[entry]:
                j = plan.column[entry]
                change = admittance(model, point, entry, point.polar) - model.admittance[entry]
                y, far = as_in(terms.b, where(own, change, 0)), shared.rectangular[j]
                term, block = coupling(near, y, as_in(terms.b, far))
                terms.b[first + j] += block
                power += term
        p, q = split(power)
        terms.b[first + i] += join(physics.own_block(p, q))


@subroutine
def _solve_on_path(model: CpuModel, terms: Compensation, shared: SharedStart, m: int) -> None:
    """aₘ ← L⁻¹ aₘ and bₘ ← bₘ U⁻¹"""
    plan, factors, a, b = model.plan, shared.factors, terms.a, terms.b
    first = m * len(terms.on_path)
    for k in range(terms.sizes[1]):
        i = terms.path[k]
        total, known = a[first + i], b[first + i]
        for entry in range(plan.lower_start[i], plan.lower_start[i + 1]):
            if terms.on_path[plan.lower_column[entry]]:
                j = first + plan.lower_column[entry]
                total = minus_product(total, factors.lower[entry], a[j])
        a[first + i] = factors.pivot[i] @ total
        for entry in range(plan.upper_start[i], plan.upper_start[i + 1]):
            j = first + plan.upper_column[entry]
            b[j] = minus_product(b[j], known, factors.upper[entry])


@inlined
def _undo(terms: Compensation, m: int, x: Tile, first: int) -> None:
    """Multiply the vector at x[first:] by (1 + aₘ bₘ)⁻¹."""
    amount, a_first = _projected(terms, m, x, first), m * len(terms.on_path)
    for k in range(terms.sizes[1]):
        i = terms.path[k]
        x[first + i] = minus_product(x[first + i], terms.a[a_first + i], amount)


@inlined
def _projected(terms: Compensation, m: int, x: Tile, first: int) -> Lanes:
    """bₘ times the vector at x[first:]."""
    b_first, total = m * len(terms.on_path), zero_row(x)
    for k in range(terms.sizes[1]):
        total += terms.b[b_first + terms.path[k]] @ x[first + terms.path[k]]
    return total


@inlined
def _identity(precision: Tile) -> Lanes:
    one, zero = as_in(precision, 1), as_in(precision, 0)
    return join((one, zero, zero, one))
