"""pandas tables are taken wherever arrays are, and sparse matrices are refused by name where they are not."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO, BCSR

import rsfw_jax as rsfw
from rsfw_jax.sweeps.seeds import seed_keys

N = 3
MATRIX = np.array([[4.0, 1.0, 0.0], [1.0, 3.0, 1.0], [0.0, 1.0, 1.0]])
VECTOR = np.array([1.0, 0.0, 1.0])
# Labels are attributes of a table, and these are attributes by which arrays and operators are known.
LABELS = ["mv", "dtype", "__jax_array__"]
TABLES = {
    "plain": lambda table: table,
    "nullable": lambda table: table.convert_dtypes(),
    "objects": lambda table: table.astype(object),
    "categories": lambda table: table.astype("category"),
}


def misfit(x, data):
    return jnp.sum((data["design"] @ x - data["targets"][0]) ** 2)


def kernel_model(features, labels):
    return rsfw.KernelLogistic(rsfw.FeatureKernel(features), labels, 0.1)


# Each takes a matrix and a vector, and gives a pytree of arrays.
USES = {
    "design": lambda m, v: rsfw.LinearModel(m, v, "logistic"),
    "features": lambda m, v: kernel_model(m, v).predict(v, m),
    "metric": lambda m, v: rsfw.Ellipsoid(m, center=v),
    "hessian": lambda m, v: rsfw.Quadratic(m, v)(v),
    "diagonal": lambda m, v: rsfw.Quadratic(v, v),
    "preconditioner": lambda m, v: rsfw.Guided(preconditioner=m),
    "labels": lambda m, v: rsfw.LabeledSquaredLoss([2, 1, 0], v),
    "finite sum": lambda m, v: rsfw.FiniteSum(lambda x, row: row["a"] @ x * row["b"], {"a": m, "b": v}, 2)(v),
    "methods": lambda m, v: rsfw.Ball(1.0).pull_inside({"matrix": m, "vector": v}),
}


def assert_same_arrays(found, wanted):
    found, wanted = jax.tree.leaves(found), jax.tree.leaves(wanted)
    assert len(found) == len(wanted) > 0
    for ours, theirs in zip(found, wanted, strict=True):
        np.testing.assert_array_equal(ours, theirs)


@pytest.mark.parametrize("kind", TABLES)
@pytest.mark.parametrize("use", USES)
def test_a_table_is_its_array(use, kind):
    frame, series = map(TABLES[kind], (pd.DataFrame(MATRIX, LABELS, LABELS), pd.Series(VECTOR, LABELS)))
    assert_same_arrays(USES[use](frame, series), USES[use](MATRIX, VECTOR))


def test_tables_as_start_and_nested_args_in_a_checkpointed_sweep(tmp_path):
    def run(start, design, targets):
        args = ({"design": design, "targets": [targets]},)
        options = {"args": args, "seeds": pd.Series([3, 5]), "sections": rsfw.Full(), "checkpoint": tmp_path}
        return rsfw.sweep(misfit, start, rsfw.Ball(0.1), **options)

    mixed = pd.DataFrame(MATRIX, LABELS, LABELS).astype(
        dict(zip(LABELS, (int, "Float32", float), strict=True))
    )
    mixed = mixed.assign(**{LABELS[2]: mixed[LABELS[2]].astype(bool)})
    runs = run(pd.Series(np.zeros(N), LABELS), mixed, pd.Series(VECTOR))
    assert runs.success.all()
    np.testing.assert_allclose(runs.value, np.sum((runs.x @ MATRIX - VECTOR) ** 2, axis=1))
    with pytest.raises(ValueError, match=r"another problem: args\[0\]\['design'\]"):
        run(np.zeros(N), pd.DataFrame(2 * MATRIX), VECTOR)


def test_integers_stay_integers_and_missing_values_become_nan():
    for indices in (pd.Series([2, 0], dtype="Int64"), pd.Index([2, 0]), pd.array([2, 0])):
        assert rsfw.LabeledSquaredLoss(indices, [1.0, 1.0]).indices.tolist() == [2, 0]
        assert (seed_keys(indices) == seed_keys([2, 0])).all()
    gappy = pd.DataFrame({"a": pd.array([1, None]), "b": pd.array([None, True])})
    np.testing.assert_array_equal(rsfw.FeatureKernel(gappy).features, [[1, np.nan], [np.nan, 1]])


def test_large_integers_do_not_wrap_in_32_bits():
    with jax.enable_x64(False):
        assert rsfw.FeatureKernel(pd.DataFrame({"time": [2**40]})).features[0, 0] == 2.0**40


@pytest.mark.parametrize(
    "column",
    [["1", "2", "3"], pd.date_range("2020", periods=N), pd.Categorical(list("aba")), [1.0, "x", None]],
    ids=["strings", "dates", "categories", "mixed"],
)
def test_a_column_that_holds_no_numbers_is_named(column):
    frame = pd.DataFrame({"age": VECTOR, "town": column})
    with pytest.raises(TypeError, match="column 'town' of design must hold numbers"):
        rsfw.LinearModel(frame, VECTOR, "squared")
    with pytest.raises(TypeError, match=r"column 'town' of args\[0\] must hold numbers"):
        rsfw.minimize(misfit, np.zeros(2), rsfw.Ball(1.0), args=({"design": frame},))


DENSE_ONLY = {
    "targets": lambda m: rsfw.LinearModel(MATRIX, m, "squared"),
    "features": rsfw.FeatureKernel,
    "linear": lambda m: rsfw.Quadratic(MATRIX, m),
    "indices": lambda m: rsfw.LabeledSquaredLoss(m, VECTOR),
    "data": lambda m: rsfw.FiniteSum(misfit, (m, VECTOR), 2),
    "center": lambda m: rsfw.Ball(1.0, {"w": m}),
    "x0": lambda m: rsfw.minimize(jnp.sum, m, rsfw.Ball(1.0)),
    "rows": lambda m: rsfw.Ball(9.0).section_lmo(VECTOR, VECTOR, m),
}


@pytest.mark.parametrize(
    "sparse", [BCOO.fromdense, BCSR.fromdense, scipy.sparse.csr_array, scipy.sparse.coo_matrix]
)
@pytest.mark.parametrize("name", DENSE_ONLY)
def test_a_sparse_matrix_is_refused_before_any_entry_is_read(name, sparse, monkeypatch):
    matrix = sparse(MATRIX)
    monkeypatch.setattr(type(matrix), "__getitem__", lambda *_: pytest.fail("it was read"), raising=False)
    with pytest.raises(
        TypeError, match=f"{name} is a sparse {type(matrix).__name__}.*BCOO matrix through args"
    ):
        DENSE_ONLY[name](matrix)


def test_the_ways_out_for_sparse_matrices_work():
    def solve(design):
        args = ({"design": design, "targets": [VECTOR]},)
        return rsfw.minimize(misfit, np.zeros(N), rsfw.Ball(0.1), args=args, sections=rsfw.Full())

    with pytest.raises(TypeError, match=r"BCOO\.from_scipy_sparse"):
        solve(scipy.sparse.csr_array(MATRIX))
    matrix = BCOO.from_scipy_sparse(scipy.sparse.csr_array(MATRIX))
    solution = solve(matrix)
    assert solution.success
    assert solution.value == pytest.approx(np.sum((MATRIX @ solution.x - VECTOR) ** 2))
    with pytest.raises(TypeError, match=r"hessian is a sparse BCOO.*lambda v: M @ v"):
        rsfw.Quadratic(matrix, VECTOR)
    assert rsfw.Quadratic(lambda v: matrix @ v, 0 * VECTOR)(VECTOR) == VECTOR @ MATRIX @ VECTOR / 2


@pytest.mark.parametrize(
    ("values", "held"),
    [
        (np.array(["no", "yes", "no"]), "text.*'no'"),
        (np.array([b"no", b"yes", b"no"]), "text"),
        (np.array(["no", "yes", "no"], object), "Python objects.*'no'"),
        (np.arange(N).astype("datetime64[D]"), "dates"),
    ],
)
@pytest.mark.parametrize("name", [name for name in DENSE_ONLY if name != "rows"])
def test_a_numpy_array_that_holds_no_numbers_is_named(name, values, held):
    with pytest.raises(TypeError, match=f"{name} must hold real numbers, but holds {held}"):
        DENSE_ONLY[name](values)


def test_text_is_named_in_a_list_and_in_args():
    with pytest.raises(TypeError, match=r"targets must hold real numbers, but holds text.*encode classes"):
        rsfw.LinearModel(MATRIX, ["no", "yes", "no"], "logistic")
    with pytest.raises(TypeError, match="args must hold real numbers, but holds text"):
        rsfw.minimize(misfit, VECTOR, rsfw.Ball(9.0), args=(np.array(["no"]),))
