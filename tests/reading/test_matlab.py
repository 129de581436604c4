"""The MATLAB subset means what it means in MATLAB, and the rest is refused with its line."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from sable import CaseError
from sable.formats.matpower.program import evaluate
from sable.formats.matpower.statements import INDEX_FUNCTIONS

A = "a = [1 2 3; 4 5 6];\n"

PROGRAMS = [
    ("x = [12 -3]", [[12, -3]]),
    ("x = [50 - 8, 50-8, 50- 8]", [[42, 42, 42]]),
    ("x = [50 - 8\n]", [[42]]),
    ("x = [1 (2 -3) +4]", [[1, -1, 4]]),
    ("x = [-2^2, 2^-1, 2^3^2, 1 + 2 * 3, 8/4/2, 5-2-1]", [[-4, 0.5, 64, 7, 1, 2]]),
    ("x = [1. .5 1.e2 2d-1 1E+1 -Inf]", [[1, 0.5, 100, 0.2, 10, -np.inf]]),
    ("x = 1./[2 4]", [[0.5, 0.25]]),
    ("x = [1 2 ... 9\n 3\n%{\n9 9 9\n%{\n%}\n9\n%}\n4 5 6 % 9\n]", [[1, 2, 3], [4, 5, 6]]),
    ("x = [1 2\n3 2*2\n5 6\n]", [[1, 2], [3, 4], [5, 6]]),
    ("x = [1:3; 6:-2:1]", [[1, 2, 3], [6, 4, 2]]),
    ("x = 0:0.1:0.3", [[0, 0.1, 0.2, 0.3]]),
    ("b = 2; x = [b (3)]", [[2, 3]]),
    ("x = [1 2]' * 2; s = 'it''s % ;'", [[2], [4]]),
    (A + "x = a(end, end - 1) + a(end)", [[11]]),
    (A + "x = a(:)'", [[1, 4, 2, 5, 3, 6]]),
    (A + "x = a(a > 2)", [[4], [5], [3], [6]]),
    (A + "x = a(a(:, 1) == 4, [3 1])", [[6, 4]]),
    (A + "x = find(a(:, 2) > 2 & ~(a(:, 1) < 0))", [[2]]),
    (A + "x = [a, ones(size(a, 1), 1); zeros(1, 4)]", [[1, 2, 3, 1], [4, 5, 6, 1], [0] * 4]),
    (A + "x = a; a(1, 1) = 9", [[1, 2, 3], [4, 5, 6]]),
    ("s.a = 1; t = s; s.a(1) = 2; x = t.a", [[1]]),
    (A + "a(end + 1, :) = [7 8 9]; a(1, :) = []; a(:, 2) = []; x = a", [[4, 6], [7, 9]]),
    (A + "a(:, 1) = [8 9]; a(4) = 0; x = a", [[8, 2, 3], [9, 0, 6]]),
    (A + "a(:, [1 2]) = a(:, [2 1]); x = a", [[2, 1, 3], [5, 4, 6]]),
    ("x = [1 2] > 1; x(1) = 0.5", [[0.5, 1]]),
    ("if 0, x = 1; elseif 1, x = 2; else x = 3; end", [[2]]),
    ("x = 1; if 0\n for k = 1:2\n x(end) = f(k);\n end\n s.if = 1;\nelse\n x = 2;\nend", [[2]]),
    ("x = 1; if 1\n return\nend\nx = f(2)", [[1]]),
    ("function x = f\nx = 1;\nfunction x = g\nx = 2;", [[1]]),
    ("x = 1; disp('x = 2'); n = {'a', 'b'}; n{1} = 'c'; t = ['a' 'b'];", [[1]]),
    ("[~, ~, REF] = idx_bus; x = REF", [[3]]),
]


@pytest.mark.parametrize(("program", "expected"), PROGRAMS)
def test_a_program_has_matlabs_value(program, expected):
    np.testing.assert_allclose(evaluate(program)["x"], np.array(expected, float), strict=True)


@pytest.mark.parametrize(
    ("statement", "words"),
    [
        ("x = system('ls')", "'system'"),
        ("eval('a = 0')", "'eval'"),
        ("scale_everything", "'scale_everything'"),
        ("for k = 1:2, a(k) = 0; end", "'for'"),
        ("x = a * a'", "matrix algebra"),
        ("x = a + [1 2]", "2x3 and 1x2"),
        ("x = a(3, 1)", "subscript 3"),
        ("x = a(0)", "subscript 0"),
        ("x = a(1.5)", "subscript 1.5"),
        ("a(:, 1) = [1 2 3]", "1x3"),
        ("a(2) = []", "whole rows"),
        ("x = sqrt(-1)", "not a real number"),
        ("x = (-8)^0.5", "not a real number"),
        ("x = [1 2i]", "'i'"),
        ("x = [1 2; 3]", "1 values"),
        ("x = [1,5 2,5;]", "decimal commas"),
        ("x = [1,,2;]", "empty cell"),
        ("x = [1 2", "']'"),
        ("x = 'open", "quote"),
        ("x = 1 + 'a'", "expected numbers"),
        ("a.b = 1", "fields"),
        ("if 1", "'end'"),
        ("end", "'end'"),
        ("%{\nx = 1", "block comment"),
        ("[p, q] = size(a)", "'size'"),
    ],
)
def test_the_rest_is_refused_with_its_line(statement, words):
    with pytest.raises(CaseError, match=r"^line 2\b") as refusal:
        evaluate(A + statement)
    assert words in str(refusal.value)


@settings(max_examples=50, deadline=None, derandomize=True)
@given(
    arrays(float, array_shapes(min_dims=2, max_dims=2), elements=st.floats(allow_nan=False)),
    st.sampled_from([" ", "\t", ",", " , "]),
    st.sampled_from([";", "\n", ";\n", " % note\n", "; ...\n"]),
    st.sampled_from(["{!r}", "({!r})"]),
)
def test_plain_and_computed_tables_keep_every_bit(table, between_cells, between_rows, spelling):
    rows = [between_cells.join(map(spelling.format, row)) for row in table.tolist()]
    np.testing.assert_array_equal(evaluate(f"x = [{between_rows.join(rows)}]")["x"], table)


@pytest.mark.parametrize("function", INDEX_FUNCTIONS)
def test_column_numbers_are_pypowers(function):
    theirs = vars(pytest.importorskip(f"pypower.{function}"))
    for name, number in INDEX_FUNCTIONS[function].items():
        is_code = name in ("PQ", "PV", "REF", "NONE", "PW_LINEAR", "POLYNOMIAL")
        assert number == theirs[name] + (0 if is_code else 1), name
