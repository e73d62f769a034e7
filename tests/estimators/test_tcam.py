"""TCAM against mprod-package and NumPy, and as scikit-learn uses it."""

import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline

import torchstarm as ts
from tests.reference import assert_close
from torchstarm.estimators import TCAM


def cohort(subjects=24, features=7, times=5, noise=0.1, seed=0):
    """Three patterns of features with smooth courses, and labels that follow the first."""
    random, t = np.random.default_rng(seed), np.linspace(0, 1, times)
    scores = random.standard_normal((subjects, 3))
    courses = np.stack([3 * t, np.cos(4 * t), t**0], 1)
    X = np.einsum("ir,jr,kr->ijk", scores, random.standard_normal((features, 3)), courses)
    X += noise * random.standard_normal(X.shape) + 10 * random.standard_normal(X.shape[1:])
    return X, (scores[:, 0] > 0).astype(int)


def without_visits(X, share=0.2):
    missed = np.random.default_rng(1).random((len(X), 1, X.shape[2])) < share
    return np.where(missed, np.nan, X)


def long_table(X):
    subjects, features, times = X.shape
    index = pd.MultiIndex.from_product(
        [[f"s{n}" for n in range(subjects)], [f"week {3 * n}" for n in range(times)]],
        names=["subject", "visit"],
    )
    rows = X.swapaxes(1, 2).reshape(-1, features)
    return pd.DataFrame(rows, index, [f"f{n}" for n in range(features)]).dropna(how="all")


@pytest.mark.parametrize("shape", [(9, 30, 4), (30, 6, 5)])
@pytest.mark.parametrize("n_components", [1, 6, 0.9, 0.999])
@pytest.mark.parametrize("oblique", [False, True])
def test_it_agrees_with_mprod_up_to_signs(shape, n_components, oblique):
    mprod = pytest.importorskip("mprod")
    from mprod.dimensionality_reduction import TCAM as THEIRS

    X, new = cohort(*shape)[0], cohort(*shape, seed=1)[0]
    M = np.eye(shape[2]) + 0.3 * np.tri(shape[2]) if oblique else "dct"
    pair = (mprod.x_m3(M), mprod.x_m3(np.linalg.inv(M))) if oblique else (None, None)
    ours, theirs = TCAM(n_components, M).fit(X), THEIRS(*pair, n_components).fit(X)
    signs = np.sign((ours.loadings_ * theirs.mode2_loadings).sum(0))
    assert_close(ours.loadings_ * signs, theirs.mode2_loadings, 1e-8)
    assert_close(ours.explained_variance_ratio_, theirs.explained_variance_ratio_, 1e-10)
    assert_close(ours.transform(new) * signs, theirs.transform(new), 1e-8)
    back = theirs.inverse_transform(theirs.transform(new))
    assert_close(ours.inverse_transform(ours.transform(new)), back, 1e-8)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(2, 8), st.integers(1, 8), st.integers(1, 4), st.sampled_from([1e-30, 1, 1e30]))
def test_all_components_keep_everything(subjects, features, times, scale):
    X = scale * cohort(subjects, features, times)[0]
    model = TCAM(None)
    scores = model.fit_transform(X)
    assert scores.shape == (subjects, min(subjects - 1, features) * times)
    assert_close(model.inverse_transform(scores), X, 1e-9)
    assert_close(scores.var(0, ddof=1), model.explained_variance_, 1e-9)
    assert_close(model.explained_variance_.sum(), X.var(0, ddof=1).sum(), 1e-9)
    parts = np.einsum("ic,jc,kc->ijk", scores, model.loadings_, model.time_loadings_)
    assert_close(model.mean_ + parts, X, 1e-9)


def test_features_in_mixed_units_keep_their_small_components():
    X = cohort(6, 12, 2)[0] * np.array([1e9, *[1] * 11])[:, None]
    slices = np.moveaxis((X - X.mean(0)) @ np.array([[1, 1], [1, -1]]) / 2**0.5, 2, 0)
    expected = np.sort(np.linalg.svd(slices, compute_uv=False).ravel())[::-1][:6]
    np.testing.assert_allclose(TCAM(6).fit(X).singular_values_, expected, rtol=1e-5)


@pytest.mark.parametrize("gaps", [False, True])
def test_constant_data_have_no_variance_to_explain(gaps):
    X = without_visits(np.ones((9, 12, 3)), 0.2 * gaps)
    model = TCAM(2).fit(X)
    assert not model.explained_variance_ratio_.any()
    assert not model.transform(X).any()


def test_inputs_of_any_kind_are_read_and_left_alone():
    X = without_visits(cohort()[0])
    kept, model = X.copy(), TCAM(3).fit(X)
    scores = model.transform(X)
    np.testing.assert_array_equal(X, kept)
    masked = np.ma.array(np.nan_to_num(X, nan=1e9), mask=np.isnan(X))
    for other in masked, torch.tensor(X, requires_grad=True), X.astype(">f8"), X.tolist():
        assert_close(model.transform(other), scores)
    assert_close(model.transform(X[::-1]), scores[::-1].copy())
    assert model.transform(X.astype("f4")).dtype == np.float32


@pytest.mark.parametrize("shape", [(40, 7, 6), (24, 120, 6)])
@pytest.mark.parametrize("whole_visits", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_gaps_are_filled_nearly_to_the_noise(shape, whole_visits):
    X = cohort(2 * shape[0], *shape[1:], noise=0.3)[0]
    entries = np.where(np.random.default_rng(0).random(X.shape) < 0.2, np.nan, X)
    holed = without_visits(X) if whole_visits else entries
    model, holes = TCAM(3).fit(holed[: shape[0]]), np.isnan(holed)
    filled = model.fill(holed)
    np.testing.assert_array_equal(filled[~holes], X[~holes])
    assert np.sqrt(np.mean((filled - X)[holes] ** 2)) < 0.6 < 0.3 * (X - X.mean(0)).std()
    whole = TCAM(3).fit(X[: shape[0]]).transform(X)
    assert abs(np.corrcoef(model.transform(holed)[:, 0], whole[:, 0])[0, 1]) > 0.99


@pytest.mark.parametrize("whole_visits", [True, False])
def test_a_fill_is_the_conditional_mean_of_its_gaussian(whole_visits):
    X = cohort()[0]
    model, subject = TCAM(2).fit(X), X[:1].copy()
    subject[0, slice(None) if whole_visits else [0, 3], 1:3] = np.nan
    factors, slices, noise, profiles = (part.numpy() for part in model._gaps)
    basis = np.einsum("jc,kc->jkc", factors, profiles[:, slices]).reshape(35, -1)
    covariance = basis @ basis.T + np.kron(np.eye(7), profiles * noise @ profiles.T)
    centred = (subject - model.mean_).ravel()
    seen = ~np.isnan(centred)
    expected = covariance[:, seen] @ np.linalg.solve(covariance[seen][:, seen], centred[seen])
    assert_close((model.fill(subject) - model.mean_).ravel(), expected, 1e-9)


def test_a_subjects_scores_owe_nothing_to_those_transformed_with_it():
    X = without_visits(cohort()[0], 0.3)
    X[-1] = np.nan
    model = TCAM(4).fit(X[:16])
    together = model.transform(X[16:])
    assert_close(np.concatenate([model.transform(one[None]) for one in X[16:]]), together, 1e-12)
    assert not together[-1].any()


def test_a_fit_that_stops_short_warns():
    with pytest.warns(ts.ConvergenceWarning, match="max_iter"):
        TCAM(max_iter=1).fit(without_visits(cohort()[0]))


def test_tables_give_the_scores_of_their_array():
    X = without_visits(cohort()[0])
    table, expected = long_table(X), TCAM(3).fit_transform(X)
    moved = table.reset_index()[[*table.columns, "visit", "subject"]].assign(note="text")
    for form, dims in (table, None), (table.reset_index(), None), (moved, ("subject", "visit")):
        assert_close(TCAM(3, dims=dims).fit_transform(form), expected, 1e-9)
    wide = table.unstack().loc[table.index.unique("subject")]
    model = TCAM(3).fit(wide)
    assert_close(model.transform(wide), expected, 1e-9)
    assert list(model.times_) == ["week 0", "week 3", "week 6", "week 9", "week 12"]
    assert list(model.feature_names_in_) == list(table.columns)
    assert_close(model.fill(table).to_numpy(), long_table(model.fill(X)).to_numpy())


def test_a_new_table_is_matched_by_its_labels():
    X = cohort()[0]
    model = TCAM(3).fit(long_table(X)).set_output(transform="pandas")
    X[:, :, 0] = X[:, 2] = np.nan
    scores = model.transform(long_table(X[:3]).iloc[::-1, ::-1].reset_index())
    assert list(scores.index) == ["s2", "s1", "s0"]
    assert list(scores.columns) == ["tcam0", "tcam1", "tcam2"]
    assert_close(scores.to_numpy(), model.transform(X[2::-1]).to_numpy(), 1e-9)


def test_dates_are_the_time_wherever_they_stand():
    X = cohort(features=1)[0]
    table = long_table(X)
    dates = {f"week {3 * n}": pd.Timestamp(2024, 1 + n, 1) for n in range(5)}
    series = table.rename(index=dates).swaplevel()["f0"]
    model = TCAM(2).fit(series)
    assert_close(model.transform(series), TCAM(2).fit_transform(X), 1e-9)


@pytest.mark.parametrize("M", ["dct", ts.transforms.dct(5), np.eye(5)])
def test_it_clones_and_pickles(M):
    X = without_visits(cohort()[0], 0.1)
    model = TCAM(0.9, M).fit(X)
    for copy in pickle.loads(pickle.dumps(model)), clone(model).fit(X):
        np.testing.assert_array_equal(copy.transform(X), model.transform(X))
    with pytest.raises(NotFittedError):
        clone(model).transform(X)


def test_it_works_in_a_pipeline_and_cross_validation():
    X, y = cohort(36)
    table, pipeline = (
        long_table(without_visits(X, 0.1)),
        make_pipeline(TCAM(), LogisticRegression()),
    )
    assert pipeline.fit(table, y).score(table, y) > 0.9
    wide = table.unstack().loc[table.index.unique("subject")]
    assert cross_val_score(pipeline, wide, y, cv=2).mean() > 0.8
    search = GridSearchCV(pipeline, {"tcam__n_components": [1, 4]}, cv=2, error_score="raise")
    assert search.fit(X, y).best_score_ > 0.8


X, TABLE = cohort()[0], long_table(cohort()[0])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: TCAM(0).fit(X), "n_components"),
        (lambda: TCAM(2.5).fit(X), "n_components"),
        (lambda: TCAM("all").fit(X), "n_components"),
        (lambda: TCAM(M="dft").fit(X), "M must be real"),
        (lambda: TCAM(M=np.eye(3)).fit(X), "3"),
        (lambda: TCAM().fit(X[0]), r"got shape \(7, 5\)"),
        (lambda: TCAM().fit(X[:1]), "at least 2 subjects"),
        (lambda: TCAM().fit(X * 1j), "real numbers"),
        (lambda: TCAM().fit(X * np.inf), "infinite"),
        (lambda: TCAM().fit(X * np.nan), "nothing is observed"),
        (lambda: TCAM().fit(pd.DataFrame(X[0])), "name the subject and the time"),
        (lambda: TCAM().fit(pd.concat([TABLE, TABLE[:1]])), "duplicate key.*s0"),
        (lambda: TCAM(dims="subject").fit(TABLE), "dims must name"),
        (lambda: TCAM().fit(TABLE, np.zeros(len(TABLE))), "each of the 24 subjects"),
        (lambda: TCAM().fit(TABLE, TABLE.groupby("subject").f0.first()), "another order"),
        (lambda: TCAM().fit(X).transform(X[:, 1:]), r"the fit had \(7, 5\)"),
        (lambda: TCAM().fit(TABLE).transform(TABLE.iloc[:, 1:]), "lacks the features.*f0"),
        (lambda: TCAM().fit(TABLE).transform(TABLE.rename({"week 3": "week 4"})), "week 4"),
        (lambda: TCAM().fit(X).inverse_transform(X[0, :, :2]), r"scores \(subjects, 5\)"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_without_scikit_learn_the_error_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "sklearn", None)
    with pytest.raises(ImportError, match=r"torchstarm\[sklearn\]"):
        ts.estimators.TCAM()


@pytest.mark.slow
def test_importing_the_package_leaves_scikit_learn_alone():
    code = "import sys; from torchstarm import *; assert 'sklearn' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True, timeout=300)
