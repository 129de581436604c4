"""A statement outside the MATLAB subset stops a file only if it could change the tables."""

import pytest

import sable
from tests.reading.samples import load_content

CASE = """mpc.version = '2';
mpc.baseMVA = 100;
mpc.bus = [1 3 0 0 0 0 1 1 0 110 1 1.1 0.9; 2 1 40 10 0 0 1 1 0 110 1 1.1 0.9];
mpc.gen = [1 0 0 200 -200 1.02 100 1 200 0];
mpc.branch = [1 2 0.02 0.10 0.02 90 0 0 0 0 1 -360 360];
"""

HARMLESS_BEFORE = [
    "clear; clc",
    "clear all; close all; format long g",
    "clearvars -except a b",
    "startup",
    "load profiles.mat",
    "eval('a = 1')",
    "addpath(genpath('../lib')); warning off",
    "addpath ../lib % it's here",
    "mpc = struct();",
    "mpc = [];",
    "mpc = struct('version', '2', 'source', 'invented');",
    "function mpc = grid(scale)\nif nargin < 1, scale = 1; end",
    "1;\nfunction y = twice(x)\ny = 2 * x;\nend",
    "mpc.bus = legacy_table();",
]
HARMLESS_AFTER = [
    "mpc.bus_name = {'North', 'South'}';",
    "mpc.bus_name = {'North', 'South'} ';",
    "mpc.notes = {'a'; 'b'};'leftover'",
    "mpc.labels = cellfun(@num2str, num2cell(mpc.bus(:, 1)), 'UniformOutput', 0);",
    "total = sum(mpc.bus(:, 3)); fprintf('%g MW; it''s all\\n', total)",
    "mpc",
    "mpc.bus(:, 3) == 5",
    "tic; results = runpf(mpc, mpoption('verbose', 0)); toc",
    "savecase('copy.m', mpc); runpf(mpc);",
    "[n, ~] = size(mpc.bus); [mpc.worst, k] = max(mpc.bus(:, 3));",
    "f = @(x) x.^2 + 1; z = 3 + 4i; y = mpc.bus \\ mpc.gen(1, :).';",
    "mpc.extra(2).name = 'b'; mpc.if.map = foo; mpc.areas = [1 2; 3];",
    "mpc.version = num2str(2);",
    "profiles = zeros(8760, 5000);",
    "for k = 1:2\n mpc.bus_name{k} = sprintf('Bus %d', k);\n if k, continue, end\nend",
    "for (k = 1:2) disp(k); end",
    "k = 0; while k < 2, k += 1; end",
    "do k++; until k > 2",
    "if exist('OCTAVE_VERSION', 'builtin') disp('Octave'), else, figure, end",
    "if size(mpc.bus, 1) ~= count(), error('wrong'); end",
    "try\n plot(mpc.bus(:, 8), LineWidth=2); hold on\ncatch problem\n disp(problem)\nend",
    "switch lower(mode)\n case {'a', 'b'}\n x = 1;\n otherwise\n x = 2;\nend",
    "if ~isempty(foo), return; end\nx = 1;",
    "copy = mpc; copy.bus(:, 3) = foo(); clear copy",
    "s = foo(); s = 1; mpc.bus(:, 3) = s * mpc.bus(:, 3);",
    "x = 1; clear x tmp*; clear('y'); clearvars -except mpc",
    "load('loads.mat', 'profile'); load hours.txt\nS = load('all.mat');",
    "load = 3; load(1) = foo; load",
    "report\nfunction report\ndisp('done')\nend",
    "!ls -l 'here",
    "global verbose\nverbose = 1; assert(all(mpc.bus(:, 1) > 0))",
]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "text",
    [f"{before}\n{CASE}" for before in HARMLESS_BEFORE] + [CASE + each for each in HARMLESS_AFTER],
    ids=HARMLESS_BEFORE + HARMLESS_AFTER,
)
def test_what_cannot_change_the_tables_is_passed_over(tmp_path, text):
    """The voltage is MATPOWER 8.1's."""
    vm = sable.Solver(load_content(tmp_path, text)).solve().vm
    assert vm[0, 1] == pytest.approx(1.00233194, abs=1e-7)


@pytest.mark.parametrize(
    ("after", "words"),
    [
        ("mpc.bus(:, 3) = foo(mpc.bus(:, 3));", r"\(in mpc.bus\): 'foo'"),
        ("s = foo();\nt = 2 * s;\nmpc.gen(1, 2) = t;", r"\(in s\): 'foo'.*line 8 \(in mpc.gen\)"),
        ("s.a = 1; s = foo(s);\ns.b = 2; mpc.baseMVA = s.a;", "'foo'.*line 7"),
        ("pi = foo;\nmpc.baseMVA = pi;", "'foo'"),
        ("k = foo;\nmpc.branch(k, :) = [];", "'foo'.*line 7"),
        ("mpc = scale_load(2, mpc);", "'scale_load'"),
        ("mpc = ext2int(mpc);\nmpc.baseMVA = 100;", "'ext2int'"),
        ("mpc.gencost = foo;", "'foo'"),
        ("mpc.baseMVA = 100 \\ 2;", "end of the statement"),
        ("[a, mpc.bus] = deal(1, 2);", ""),
        ("[a mpc.gen(1).x] = deal(1, 2);", ""),
        ("mpc.bus(:, 3) *= 2;", "not an assignment"),
        ("mpc.baseMVA++;", "not an assignment"),
        ("++mpc.baseMVA;", ""),
        ("a = mpc.baseMVA = 3;", ""),
        ("mpc.(name) = 1;", ""),
        ("mpc(1).bus = 1;", ""),
        ("mpc.bus.x = 1;", "fields"),
        ("for k = 1:2\n mpc.bus(k, 3) = 0;\nend", "'for'"),
        ("k = 1; for k = 1:2, end\nmpc.bus(k, 3) = 0;", "'for'.*line 7"),
        ("s = 1; while foo, s = 2; end\nmpc.baseMVA = s;", "'while'"),
        ("try, mpc.baseMVA = 1; catch, end", "'try'"),
        ("if foo\nelse\n mpc.baseMVA = 1;\nend", "'foo'"),
        ("if 0, elseif foo, mpc.baseMVA = 1; end", "'foo'"),
        ("if 0 \\ 1, mpc.baseMVA = 1; end", "condition"),
        ("if foo, return, end\nmpc.baseMVA = 1;", "'foo'"),
        ("if foo, clear mpc, end", "'foo'"),
        ("scale_everything", "'scale_everything'"),
        ("scale_everything();", "'scale_everything'"),
        ("run('more.m')", "'run'"),
        ("eval mpc.baseMVA=1", "'eval'"),
        ("x = evalc('mpc.baseMVA = 1');", "'evalc'"),
        ("cellfun(@eval, edits)", "'cellfun'"),
        ("load other.mat", "'load'"),
        ("load(file)", "'load'"),
        ("clear", "'clear'"),
        ("clear m*", "'clear'"),
        ("global mpc", "'global'"),
        ("2 1 40 10 0 0 1 1 0 110 1 1.1 0.9;", "expected a name"),
        ("];", "expected a name"),
        ("mpc.bus [1 2 3];", "not an assignment"),
        ("<<<<<<< HEAD", "expected a name"),
        ("x = foo(1, [2);", "'foo'"),
    ],
)
def test_an_unknown_value_that_reaches_a_table_is_refused_with_its_line(tmp_path, after, words):
    with pytest.raises(sable.CaseError, match=rf"case\.m: line 6\b.*{words}"):
        load_content(tmp_path, CASE + after)


def test_a_bus_with_nothing_attached_is_isolated(tmp_path):
    with pytest.warns(sable.CaseWarning, match="bus 3"):
        net = load_content(tmp_path, CASE + "mpc.bus = [mpc.bus; 3 1 0 0 0 0 1 1 0 110 1 1.1 0.9];")
    assert sable.Solver(net).solve().vm[0, 1] == pytest.approx(1.00233194, abs=1e-7)


def test_a_nested_function_shares_the_case_and_a_local_one_does_not(tmp_path):
    halve = "function halve\nmpc.baseMVA = 50;\n"
    assert load_content(tmp_path, f"function mpc = f\n{CASE}halve\n{halve}").base_mva == 100
    with pytest.raises(sable.CaseError, match="line 8: a nested function"):
        load_content(tmp_path, f"function mpc = f\n{CASE}halve\n{halve}end\nend")


def test_statements_after_a_scripts_function_count(tmp_path):
    text = CASE + "function y = f(x)\ny = x;\nend\nmpc.baseMVA = 50;"
    assert load_content(tmp_path, text).base_mva == 50


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("mpc = loadcase('case9');\n" + CASE, "line 1.*only the tables set after it"),
        (CASE + "error('obsolete')", "line 6: 'error' would stop MATLAB"),
    ],
)
def test_what_matlab_might_see_otherwise_is_pointed_out(tmp_path, text, words):
    with pytest.warns(sable.CaseWarning, match=words):
        assert load_content(tmp_path, text).n_bus == 2
