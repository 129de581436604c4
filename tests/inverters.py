"""A feeder with inverters, and their law written out plainly."""

import numpy as np

import sable

GENS = np.array([3, 1, 2, 4])
VAR_VM, VAR_Q = [0.94, 0.99, 1.02, 1.06], np.array([0.02, 0.0, 0.0, -0.02])
WATT_VM, WATT_SHARE = [1.04, 1.09], [1.0, 0.2]


def feeder_case(n_bus=6):
    """A line with one loop. Two inverters share the last bus, and a machine holds none."""
    bus = np.tile([0, 1, 0.8, 0.2, 0, 0, 1, 1, 0, 20, 1, 1.1, 0.9], (n_bus, 1))
    bus[:, 0], bus[0, 1] = np.arange(1, n_bus + 1), 3
    gen = np.tile([0, 3, 0.2, 5, -5, 1.01, 100, 1, 9, 0], (6, 1))
    gen[:, 0] = 1, 3, n_bus, n_bus, n_bus - 1, 2
    gen[0, [3, 4, 8, 9]] = 99, -99, 99, -99
    branch = np.tile([0, 0, 0.25, 0.3, 0.001, 20, 0, 0, 0, 0, 1, -360, 360], (n_bus, 1))
    branch[:-1, 0], branch[:-1, 1] = np.arange(1, n_bus), np.arange(2, n_bus + 1)
    branch[-1, :4] = 2, 4, 0.9, 1.2
    return {"version": "2", "baseMVA": 100.0, "bus": bus, "gen": gen, "branch": branch}


def with_curves(net, width=None, **limit):
    """The last of `GENS` has no volt/var curve, and the first no volt/watt curve."""
    var_vm = VAR_VM if width is None else [*VAR_VM[:3], 1.02 + width]
    watt_vm = WATT_VM if width is None else [1.03, 1.03 + width]
    net = net.with_volt_var(GENS[:3], var_vm, VAR_Q, **limit)
    return net.with_volt_watt(GENS[1:], watt_vm, WATT_SHARE, **limit)


def sunny(net, size, seed=0):
    rng = np.random.default_rng(seed)
    pg = net.pg * np.linspace(0.05, 2, size)[:, None] * rng.uniform(0.8, 1.2, (size, net.n_gen))
    return {"pg": pg, "pd": net.pd * rng.uniform(0.5, 2.5, (size, net.n_bus))}


def by_the_law(net, vm, pg):
    """Each generator's pg and qg at one scenario's voltages."""
    p, q, at = pg.copy(), net.gens.qg.copy(), vm[net.gens.bus]
    for gen, x, share, rated in zip(*net.volt_watt.columns().values(), strict=True):
        factor = np.interp(at[gen], x, share)
        p[gen] = p[gen] * factor if np.isnan(rated) else min(p[gen], factor * rated)
    for gen, x, height in zip(*net.volt_var.columns().values(), strict=True):
        q[gen] = np.interp(at[gen], x, height)
    limits = net.inverters
    for gen, s, keeps_p in zip(limits.gen, limits.s_max, limits.keeps_p, strict=True):
        kept, other = (p, q) if keeps_p else (q, p)
        kept[gen] = np.clip(kept[gen], -s, s)
        room = np.sqrt(s**2 - kept[gen] ** 2)
        other[gen] = np.clip(other[gen], -room, room)
    return p, q


def assert_obeys(net, result, given, atol=1e-8):
    """The powers lie on the curves, and a solve without curves gives the voltages from them."""
    assert result.converged.all()
    on, pg = result.gen_on[:, GENS], np.broadcast_to(given.get("pg", net.pg), result.pg.shape)
    wanted = np.array([by_the_law(net, *each) for each in zip(result.vm, pg, strict=True)])
    p, q = np.where(on, wanted[..., GENS].swapaxes(0, 1), 0)
    np.testing.assert_allclose(result.pg[:, GENS], p, 0, atol)
    np.testing.assert_allclose(result.qg[:, GENS], q, 0, atol)
    np.testing.assert_allclose(result.curtailed[:, GENS], pg[:, GENS] * on - p, 0, atol)
    tables = ("inverters", "volt_var", "volt_watt")
    bare = sable.Network(**net.__getstate__() | {n: getattr(net, n).none() for n in tables})
    fixed = {"pg": result.pg, "qg": result.qg, "tap": result.tap}
    plain = sable.Solver(bare, tol=1e-11, q_limits=result.options.q_limits).solve(**given | fixed)
    np.testing.assert_allclose(result.vm, plain.vm, 0, 1e-7)
    np.testing.assert_allclose(result.pf, plain.pf, 0, 1e-7)
