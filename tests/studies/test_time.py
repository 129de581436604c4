"""Energy, hours and spells, against a plain loop over pandas' own time arithmetic."""

import json
import re
import warnings
from pathlib import Path

import numpy as np
import pandas
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import sable
from sable import studies
from sable.scenarios import clock
from tests.grids import UNLIMITED, solve_quietly
from tests.studies.helpers import assert_same_report, parts, spells_by_loop

LIMITS = {"vm_limits": (1.0, 1.06), "max_loading": 0.7}


def uneven(count=90):
    """Berlin's autumn night lies in it, and scenario 40 has no solution."""
    rng = np.random.default_rng(1)
    minutes = np.cumsum(rng.choice([15, 30, 60, 180], count))
    times = pandas.Timestamp("2030-10-25", tz="Europe/Berlin") + pandas.to_timedelta(minutes, "m")
    scale = 1.05 + 0.45 * np.sin(np.arange(count) / 4) + 0.1 * rng.random(count)
    scale[40:41] = 40
    return pandas.DataFrame({"load_scale": scale}, times)


def quietly(*arguments, **keywords):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sable.ConvergenceWarning)
        return studies.solve(*arguments, **keywords)


def time_of(net, labels, **keywords):
    table = pandas.DataFrame({"time": list(labels), "load_scale": 1.0})
    return studies.solve(net, table, max_loading=0.01, chunk_size=50, **keywords).time


@pytest.mark.parametrize("chunk_size", [1, 7, 1000])
def test_hours_spells_and_energy_match_a_plain_loop(net, chunk_size):
    net, year = net.edited(pg_max=1.2 * net.pg + 0.4), uneven()
    summary = quietly(net, year, chunk_size=chunk_size, **LIMITS)

    hours = np.diff(year.index) / pandas.Timedelta("1h")
    hours, scale = np.append(hours, hours[-1]).astype(float), year.to_numpy()
    with pytest.warns(sable.ConvergenceWarning):
        r = sable.Solver(net).solve(scale * net.pd, scale * net.qd)
    time, gens, solved = summary.time, net.gens, r.converged
    assert (time.hours, time.unsolved_hours, time.clock_changes) == (hours.sum(), hours[40], 1)
    powers = scale * net.pd, r.pf + r.pt, r.pg[:, :1]
    expected = [100 * hours[solved] @ each[solved].sum(1) for each in powers]
    assert_allclose([time.load_mwh, time.losses_mwh, time.slack_mwh], expected, rtol=1e-7)
    for found, values, low, high in (
        (time.overloads, r.loading, 0, 0.7),
        (time.violations, r.vm, 1.0, 1.06),
        (time.p_violations, r.pg, gens.pg_min, gens.pg_max),
        (time.q_violations, r.qg, gens.qg_min, gens.qg_max),
    ):
        outside = (values < low - 1e-6) | (values > high + 1e-6)
        total, longest, first = spells_by_loop(outside, hours)
        assert (longest < total).any()
        assert_array_equal([found.hours, found.longest], [total, longest])
        walls = year.index.tz_localize(None).to_numpy()
        assert_array_equal(found.longest_from[total > 0], walls[first[total > 0]])
        assert found.hours_of_any == hours @ outside.any(axis=1)
    assert f"losses {expected[1]:,.1f} MWh" in str(summary)
    assert f"without {hours[40]:g} h unsolved" in str(summary)
    assert summary.to_dict()["branches"]["overload_hours"] == time.overloads.hours.tolist()


@pytest.mark.parametrize("zone", ["Europe/Berlin", "America/Chicago", "Australia/Sydney"])
@pytest.mark.parametrize("step", ["h", "15min"])
def test_a_clock_change_adds_and_drops_no_hour(net, zone, step, monkeypatch):
    monkeypatch.setattr(clock, "_BLOCK", 5)
    year = pandas.date_range("2030", "2031", freq="h", tz="UTC").tz_convert(zone)
    for change in year[1:][np.diff(year.tz_localize(None)) != np.diff(year.tz_convert(None))]:
        times = pandas.date_range(change - pandas.Timedelta("5h"), periods=48, freq=step)
        hours, local = 48 if step == "h" else 12, times.tz_localize(None)
        for time in time_of(net, times), time_of(net, local, timezone=zone):
            assert (time.hours, time.overloads.longest.max(), time.clock_changes) == (
                hours,
                hours,
                1,
            )
        with pytest.warns(sable.SableWarning, match="give the zone with timezone= or --timezone"):
            assert time_of(net, local) is None


def test_a_missing_hour_is_no_clock_change_on_another_night_or_in_utc(net):
    def without_two(day):
        return [f"{day} 0{hour}:00" for hour in (0, 1, 3, 4)]

    with pytest.warns(sable.SableWarning, match="skip an hour before 2030-03-31T03:00"):
        assert time_of(net, without_two("2030-03-31")) is None
    assert time_of(net, without_two("2030-03-31"), timezone="Europe/Berlin").hours == 4
    assert time_of(net, without_two("2030-03-31"), timezone="UTC").hours == 5
    assert time_of(net, without_two("2030-03-30")).hours == 5


def test_a_skipped_hour_does_not_turn_days_into_months(net):
    times = pandas.date_range("2030-10-05", periods=48, freq="h", tz="Australia/Sydney")
    with pytest.warns(sable.SableWarning, match="skip an hour before 2030-10-06T03:00"):
        assert time_of(net, times.strftime("%d/%m/%Y %H:%M")) is None


def test_clocks_still_change_in_a_distant_year(net):
    labels = [f"2050-03-27 0{hour}:00" for hour in (0, 1, 3, 4)]
    assert time_of(net, labels, timezone="Europe/Berlin").hours == 4


@pytest.mark.parametrize(
    "form",
    [
        *("%Y-%m-%dT%H:%M:%SZ", "%Y/%m/%d %H:%M", "%d.%m.%Y %H:%M", "%d.%m.%y %H:%M CET"),
        *("%d/%m/%Y %H:%M", "%m/%d/%Y %I:%M %p", "%d-%b-%Y %H:%M:%S", "base %Y-%m-%d %H:%M+0530"),
        "%m/%d/%Y %H:%M %p",
        "%d.%m.%Y %H:%M - 31.12.2031 00:00",
    ],
)
def test_times_are_read_as_exports_write_them(net, form):
    times = pandas.date_range("2030-02-03 22:00", periods=60, freq="30min")
    time = time_of(net, times.strftime(form))
    assert (time.hours, time.start, time.gaps) == (30, times[0], 0)


def test_hours_may_be_labelled_by_their_end(net):
    assert time_of(net, [f"01/{d}/2030 {h}:00" for d in (13, 14) for h in range(1, 25)]).hours == 48


def test_a_gap_counts_for_nothing_and_ends_a_spell(net):
    days = [
        pandas.date_range(day, periods=n, freq="h") for day, n in (("2030-01", 5), ("2030-07", 8))
    ]
    time = time_of(net, days[0].append(days[1]))
    assert (time.hours, time.gaps, time.overloads.longest.max()) == (13, 1, 8)
    assert (
        time_of(net, pandas.period_range("2030-01-01", periods=3, freq="D").astype(str)).hours == 72
    )


def test_each_named_series_has_its_own_times(net):
    times = [*pandas.date_range("2030", periods=4, freq="h")]
    table = pandas.DataFrame({"scenario": [*"aaabbbb"], "time": times[:3] + times, "load_scale": 1})
    summary = studies.solve(net, table, max_loading=0.01)
    assert (summary.time.hours, summary.time.overloads.longest.max()) == (7, 4)
    assert "summed over 2 series" in str(summary)


@pytest.mark.parametrize(
    ("labels", "words"),
    [
        (["2030-01-01 01:00", "2030-01-01 00:00"], "'2030-01-01 00:00' does not come after"),
        (["2030-01-01 01:00"] * 2, "does not come after"),
        (["2030-01-01 01:00", "2030-01-01 02:00", "peak"], "'peak' is not a time"),
        (["2030-01-01 01:00", "2030-02-30 02:00"], "is not a time"),
        (["2030-01-01 01:00Z", "2030-01-01 02:00"], "only some labels give a time zone"),
        (["2030-01-01 01:00", "2030-01-01 02:00Z"], "only some labels give a time zone"),
        (["01/02/2030", "01/03/2030"], "could be day/month or month/day"),
    ],
)
def test_times_that_cannot_be_used_give_no_hours(net, labels, words):
    with pytest.warns(sable.SableWarning, match=words):
        assert time_of(net, labels) is None
    with pytest.raises(sable.InputError, match=words):
        time_of(net, labels, timezone="UTC")


def test_other_labels_are_no_times(net):
    for labels in (
        "20300101 20300102",
        "winter summer",
        "1.1 1.2",
        "4-7-12 4-7-13",
        "1001-2-1 1001-2-2",
        "47496 47497",
    ):
        with warnings.catch_warnings(action="error"):
            assert time_of(net, labels.split()) is None
    for zone, words in (("UTC", "labelled with times"), ("Berlin", "such as"), ("../x", "such as")):
        with pytest.raises(sable.InputError, match=words):
            time_of(net, "ab", timezone=zone)
    with pytest.raises(sable.InputError, match="Berlin skip '2030-03-31 02:00'"):
        time_of(net, ["2030-03-31 01:00", "2030-03-31 02:00"], timezone="Europe/Berlin")


def test_a_date_that_has_lost_its_format_is_pointed_out(net):
    with pytest.warns(sable.SableWarning, match="'47496' looks like a spreadsheet's number"):
        assert time_of(net, [47496, 47496.25]) is None


def test_arrays_and_files_keep_their_times(net, cli):
    year = uneven(30)
    loads = pandas.DataFrame(year.to_numpy() * net.pd, year.index, net.bus_ids)
    year.rename_axis("time").to_csv("year.csv")
    found = json.loads(cli("solve demo --scenarios year.csv --json --timezone Europe/Berlin")[1])
    assert found["time"]["load_mwh"] == pytest.approx(
        studies.solve(net, {"pd": loads}).time.load_mwh
    )


def test_resuming_changes_no_bit(net):
    run = {"out": "run", "chunk_size": 11, "resume": True, **LIMITS}
    whole = quietly(net, uneven(), **run)
    parts("run")[2].unlink()
    written = parts("run")[0].stat().st_mtime_ns
    resumed = quietly(net, uneven(), **run)
    assert parts("run")[0].stat().st_mtime_ns == written
    assert_same_report(resumed, whole)
    untimed = [re.sub("  converged .*", "", str(each)) for each in (resumed, whole)]
    assert untimed[0] == untimed[1]


def test_a_bus_counts_only_while_it_is_supplied(net):
    year = uneven(12).assign(outage=[0, 17, 17] * 4)
    run = {"solve_islanded": True, "chunk_size": 5, "out": "run", "resume": True, **LIMITS}
    summary, scale = studies.solve(net, year, **run), year[["load_scale"]].to_numpy()
    outage, hours = year.outage.to_numpy() - 1, np.diff(year.index) / pandas.Timedelta("1h")
    r = sable.Solver(net).solve(scale * net.pd, scale * net.qd, outage=outage, solve_islanded=True)
    assert (summary.with_lost_supply, np.isnan(r.vm).sum()) == (8, 8)
    assert_allclose(summary.vm.mean, np.nanmean(r.vm, axis=0), atol=1e-7)
    assert_allclose(summary.violation_chance, (r.vm < 1).sum(0) / np.isfinite(r.vm).sum(0))
    assert_allclose(summary.lost_load, [0, r.lost_load.mean(), r.lost_load.max()])
    assert summary.time.lost_load_mwh == pytest.approx(100 * r.lost_load @ [*hours, hours[-1]])
    assert "lost supply  in 8 scenarios" in str(summary)
    assert_same_report(summary, studies.solve(net, year, **run))


def test_the_plot_shows_a_peak_of_one_step_in_a_long_series(net):
    times = pandas.date_range("2030", periods=9000, freq="15min")
    scale = 0.9 + 0.2 * np.sin(np.arange(9000) / 15) + 0.6 * (np.arange(9000) == 7777)
    summary = studies.solve(net, pandas.DataFrame({"load_scale": scale}, times), max_loading=0.6)
    r = sable.Solver(net).solve(scale[:, None] * net.pd, scale[:, None] * net.qd)
    figure, highest = summary.plot(), 100 * r.loading.max(axis=1)
    _, _, _, _, in_time, duration, *_ = figure.axes
    x, y = in_time.lines[0].get_data()
    assert np.nanmax(y) == pytest.approx(highest.max())
    assert abs(x[np.nanargmax(y)] - times[7777]) < pandas.Timedelta("2h")
    hours, levels = duration.lines[0].get_data()
    assert_allclose(levels[1:], np.sort(highest)[::-1][(4 * hours[1:]).astype(int) - 1], 2e-4)
    row = r.loading.max(axis=0).argmax()
    hours, levels = duration.lines[2].get_data()
    assert_allclose(
        hours[1:], [(100 * r.loading[:, row] > y).sum() / 4 for y in levels[1:]], atol=0.5
    )
    assert len(levels) > 10
    named = figure.subfigs[0].legends[0].get_texts()[0].get_text()
    assert named.startswith(f"branch {row + 1} (")
    assert named.endswith(f"{highest.max():.1f} %, {times[7777]:%Y-%m-%d %H:%M}")


@pytest.mark.parametrize("chunk_size", [7, 1000])
def test_the_hours_of_an_n1_match_a_plain_loop(net, chunk_size):
    """At a size of 7, the 22 outages of a block of scenarios take two tasks."""
    year, after = uneven(45), (0.96, 1.06)
    run = {"vm_limits_after": after, "chunk_size": chunk_size, "out": "run", "resume": True}
    with pytest.warns(sable.ConvergenceWarning):
        report = studies.n1(net, year, **run, **UNLIMITED)

    hours = (np.diff(year.index) / pandas.Timedelta("1h")).astype(float)
    hours, scale, solver = (
        np.append(hours, hours[-1]),
        year.to_numpy(),
        sable.Solver(net, **UNLIMITED),
    )
    outages = [{"outage": [k]} for k in range(17)] + [{"gen_outage": [k]} for k in range(5)]
    loads = {"pd": scale * net.pd, "qd": scale * net.qd}
    results = [solve_quietly(solver, "auto", True, **loads, **each) for each in outages]
    time, gens = report.time, net.gens
    for found, name, low, high in (
        (time.overloads, "loading", 0, 1),
        (time.violations, "vm", *after),
        (time.p_violations, "pg", gens.pg_min, gens.pg_max),
        (time.q_violations, "qg", gens.qg_min, gens.qg_max),
    ):
        values = np.array([getattr(r, name) for r in results])
        if name in ("pg", "qg"):
            values = np.where([r.gen_on for r in results], values, np.nan)
        excess = np.nan_to_num(np.maximum(low - values, values - high), nan=-1)
        total, longest, _ = spells_by_loop((excess > 1e-6).any(axis=0), hours)
        assert (longest < total).any()
        assert_array_equal([found.hours, found.longest], [total, longest])
        if name == "pg":
            assert_allclose(report.generators.pg.max, np.nanmax(values, axis=(0, 1)), atol=1e-7)
            outage, scenario, row = np.unravel_index(excess.argmax(), excess.shape)
            line = str(report).partition("their P limits")[2].splitlines()[2]
            assert line.startswith(f"  generator {row + 1} ")
            assert f"  {report.name(outage)}  {year.index[scenario]}  " in re.sub("  +", "  ", line)
    assert_same_report(report.base, quietly(net, year, chunk_size=min(chunk_size, 45)))
    assert (time.losses_mwh, time.unsolved_hours) == (report.base.time.losses_mwh, hours[40])
    highest = (
        np.nanmax([r.loading[:40] for r in results]),
        np.nanmax([r.loading[41:] for r in results]),
    )
    assert np.nanmax(report.plot().axes[4].lines[0].get_ydata()) == pytest.approx(
        100 * max(highest)
    )

    sorted(Path("run").rglob("part-*"))[-1].unlink()
    with pytest.warns(sable.ConvergenceWarning):
        assert_same_report(report, studies.n1(net, year, **run))
