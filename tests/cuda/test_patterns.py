"""The template, its embedding and the operators' patterns."""

import numpy as np
import scipy.sparse as sp
from hypothesis import given

from sable.sparse import operators
from sable.sparse.cudss import SimulatedLU
from sable.sparse.operators import Csr, Template, base_template, embed_coo, embed_csr
from tests.cuda.problems import problems, quick


def template_of(problem):
    return base_template(problem.grid.ybus, problem.grid.plant_bus)


@quick
@given(problems)
def test_both_embeddings_are_scipys_block_diagonal(problem):
    template, size = template_of(problem), problem.batch.size
    values = np.random.default_rng(0).random((size, len(template.row)))
    blocks = [sp.csr_array((v, (template.row, template.column)), template.shape) for v in values]
    expected = sp.block_diag(blocks).toarray()

    from_coo = sp.coo_array((values.ravel(), embed_coo(template, size)), expected.shape)
    np.testing.assert_array_equal(from_coo.toarray(), expected)
    indptr, indices = embed_csr(Csr(blocks[0].indptr, blocks[0].indices), template.shape[1], size)
    data = np.concatenate([block.data for block in blocks])
    from_csr = sp.csr_array((data, indices, indptr), expected.shape)
    np.testing.assert_array_equal(from_csr.toarray(), expected)
    assert indptr.dtype == indices.dtype == np.int32


def test_indices_widen_before_they_overflow():
    width, last = 2**30, np.array([2**30 - 1], np.int32)
    indptr, indices = embed_csr(Csr(np.array([0, 1], np.int32), last), width, 5)
    assert indptr.dtype == indices.dtype == np.int64
    assert indices[-1] == 5 * width - 1
    rows, columns = embed_coo(Template((width, width), last, last, last, last), 5)
    assert rows[-1] == columns[-1] == 5 * width - 1


@quick
@given(problems)
def test_j1_and_its_transpose_share_a_sorted_pattern_with_a_full_diagonal(problem):
    template, free = template_of(problem), problem.grid.usually_free
    plain, transposed = (operators.j1(template, free, transpose=t) for t in (False, True))
    np.testing.assert_equal(plain.pattern, transposed.pattern)
    np.testing.assert_array_equal(plain.rows, plain.columns)
    indptr, indices = plain.pattern
    for r in range(len(plain.rows)):
        columns = indices[indptr[r] : indptr[r + 1]]
        assert r in columns
        assert (np.diff(columns) > 0).all()


def test_the_simulators_lu_keeps_a_singular_block_to_itself():
    pattern = Csr(np.array([0, 2, 4]), np.array([0, 1, 0, 1]))
    values = np.array([[2.0, 1, 0, 1], [1, 1, 1, 1], [0, 4, 1, 0]])
    solution = np.empty((3, 2))
    lu = SimulatedLU(pattern, values, np.ones((3, 2)), solution)
    lu.factorize()
    lu.solve()
    np.testing.assert_array_equal(solution, [[0, 1], [np.nan, np.nan], [1, 0.25]])
