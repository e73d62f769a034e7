"""Tensor component analysis of subjects who were measured at several times."""

from collections.abc import Hashable, Sequence
from numbers import Integral, Real
from typing import Any, Self

import numpy as np
import sklearn
import torch
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted
from torch import Tensor

from torchstarm._inputs import check_count, check_positive
from torchstarm._labels.labels import is_pandas
from torchstarm.estimators._cohort import Cohort, as_doubles, read
from torchstarm.estimators._training import fit_with_gaps
from torchstarm.transforms._domain import Domain, multiply_from_slices, multiply_to_slices
from torchstarm.transforms._transform import TransformLike, open_domain


class TCAM(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """Principal components of whole trajectories: a row of scores for each subject.

    The mean subject is subtracted, M is applied along time, and the singular vectors of all slices
    are ranked together (Mor et al., PLOS Computational Biology 18, 2022). So a component is a
    pattern of features with one course in time.

    `X` is an array `(subjects, features, times)`, a long table with a row per subject and time, or
    a wide table with a row per subject and the columns (feature, time). NaN and absent rows are
    gaps, which are filled from the fitted model and the subject's own values.

    Args:
        n_components: how many to keep, a share of the variance to exceed, or None for all.
        M: a real transform along time.
        dims: the columns or index levels of a long table that hold the subject and the time. By
            default they are its two index levels, or else are found among its leading columns.
        max_iter: the most rounds of fitting and filling, if the training data have gaps.
        tol: those end once the filled values move by this share of the data's spread.

    Attributes:
        n_components_: the number kept, which is at most min(subjects − 1, features)·times.
        loadings_: `(features, n_components_)`, unit vectors whose largest entries are positive.
        time_loadings_: `(times, n_components_)`, each component's course in time.
        slices_: the transformed slice that each component comes from.
        singular_values_: the norm of each component's training scores.
        explained_variance_: the variance of those scores.
        explained_variance_ratio_: its share of the variance of all slices.
        mean_: `(features, times)`, the mean subject.
        times_: a table's times in order, as `feature_names_in_` has its features. Else None.
        n_iter_: the rounds of fitting that were run.

    Examples:
        >>> X = torch.randn(30, 8, 5)
        >>> X[0, :, 2] = torch.nan  # a missed visit
        >>> ts.estimators.TCAM(n_components=3).fit_transform(X).shape
        (30, 3)
    """

    def __init__(
        self,
        n_components: float | None = 5,
        M: TransformLike = "dct",
        *,
        dims: Sequence[Hashable] | None = None,
        max_iter: int = 200,
        tol: float = 1e-3,
    ) -> None:
        self.n_components, self.M, self.dims = n_components, M, dims
        self.max_iter, self.tol = max_iter, tol

    @torch.no_grad()
    def fit(self, X: Any, y: Any = None) -> Self:
        """Find the components. `y` is only checked to be in the order of the subjects."""
        _check_components(self.n_components)
        budget = check_count(self.max_iter, "max_iter"), check_positive(self.tol, "tol")
        cohort = read(X, self.dims)
        _check_training(cohort, y)
        domain = _real_domain(self.M, cohort.values.shape[2])
        mean, spectrum, self._gaps, self.n_iter_ = fit_with_gaps(cohort.values, domain, *budget)
        slices, places = spectrum.leading(_count(self.n_components, spectrum.squares))
        squares = spectrum.squares[slices, places].numpy()

        self._matrix = domain.to_values(torch.eye(domain.n3, dtype=torch.float64)).T.contiguous()
        self._features, self._keys, self.times_ = cohort.features, cohort.keys, cohort.times
        self.mean_, self.loadings_ = mean.numpy(), spectrum.axes(slices, places).numpy()
        self.slices_, self.time_loadings_ = slices.numpy(), self._gaps.profiles[:, slices].numpy()
        self.singular_values_ = np.sqrt(squares)
        self.explained_variance_ = squares / (len(cohort.values) - 1)
        self.explained_variance_ratio_ = squares / (float(spectrum.squares.sum()) or 1)
        self.n_features_in_, self.n_components_ = self.loadings_.shape
        self._n_features_out = self.n_components_
        self.__dict__.pop("feature_names_in_", None)
        if cohort.features is not None:
            self.feature_names_in_ = cohort.features.to_numpy(object)
        return self

    def transform(self, X: Any) -> Any:
        """The scores `(subjects, n_components_)`. A table's subjects are in order of appearance."""
        cohort, centred = self._centred(X)
        used, which = np.unique(self.slices_, return_inverse=True)
        slices = multiply_to_slices(self._matrix[used], centred).numpy()
        scores = np.empty((len(centred), self.n_components_), cohort.dtype)
        for k, values in enumerate(slices):
            scores[:, which == k] = values @ self.loadings_[:, which == k]
        if cohort.subjects is None or self._output() != "pandas":
            return scores
        import pandas as pd  # scikit-learn would give the scores a long table's own index

        return pd.DataFrame(scores, cohort.subjects, self.get_feature_names_out())

    def inverse_transform(self, X: Any) -> np.ndarray:
        """The subjects `(subjects, features, times)` that have the scores `X`, and no others."""
        check_is_fitted(self)
        doubles, dtype = as_doubles(X, "X")
        if doubles.ndim != 2 or doubles.shape[1] != self.n_components_:
            raise ValueError(
                f"X must be scores (subjects, {self.n_components_}), got {tuple(doubles.shape)}"
            )
        scores, (used, which) = doubles.numpy(), np.unique(self.slices_, return_inverse=True)
        slices = [scores[:, which == k] @ self.loadings_[:, which == k].T for k in range(len(used))]
        centred = multiply_from_slices(
            self._gaps.profiles[:, used], torch.from_numpy(np.stack(slices))
        )
        return (centred.numpy() + self.mean_).astype(dtype, copy=False)

    def fill(self, X: Any) -> Any:
        """`X` without gaps: an array for an array, and for a table a long one with every visit."""
        cohort, centred = self._centred(X)
        given = cohort.values.numpy()
        filled = np.where(np.isnan(given), centred.numpy() + self.mean_, given).astype(cohort.dtype)
        return filled if cohort.subjects is None else cohort.as_long_table(filled)

    @property
    def components_(self) -> np.ndarray:
        """`loadings_` as scikit-learn's PCA lays them out, `(n_components_, features)`."""
        return self.loadings_.T

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array, tags.input_tags.three_d_array = False, True
        tags.input_tags.allow_nan = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def _centred(self, X: Any) -> tuple[Cohort, Tensor]:
        """The subjects less the mean, with their gaps filled."""
        check_is_fitted(self)
        cohort = read(X, self.dims or self._keys, self._features)
        if cohort.times is not None and self.times_ is not None:
            cohort = cohort.aligned(self._features, self.times_)
        if cohort.values.shape[1:] != self.mean_.shape:
            raise ValueError(
                f"X has (features, times) = {tuple(cohort.values.shape[1:])}, "
                f"but the fit had {self.mean_.shape}"
            )
        centred = torch.from_numpy(cohort.values.numpy() - self.mean_)
        for subject in centred.sum((1, 2)).isnan().nonzero()[:, 0]:
            centred[subject] = self._gaps.filled(centred[subject], centred[subject].isnan())[0]
        return cohort, centred

    def _output(self) -> str:
        chosen = getattr(self, "_sklearn_output_config", {})
        return chosen.get("transform", sklearn.get_config()["transform_output"])


def _check_components(wanted: Any) -> None:
    if wanted is None:
        return
    message = f"n_components must be a count, a share in (0, 1] or None, got {wanted!r}"
    if isinstance(wanted, bool) or not isinstance(wanted, Real):
        raise TypeError(message)
    if not 0 < float(wanted) <= (np.inf if isinstance(wanted, Integral) else 1):
        raise ValueError(message)


def _count(wanted: Any, squares: Tensor) -> int:
    if isinstance(wanted, Integral):
        return min(int(wanted), squares.numel())
    if wanted is None or wanted == 1:
        return squares.numel()
    kept = squares.flatten().sort(descending=True).values.cumsum(0)
    return min(int((kept <= wanted * kept[-1]).sum()) + 1, squares.numel())


def _check_training(cohort: Cohort, y: Any) -> None:
    subjects = cohort.subjects
    if len(cohort.values) < 2:
        raise ValueError(f"X must have at least 2 subjects to fit, got {len(cohort.values)}")
    if cohort.values[0].isnan().all() and cohort.values.isnan().all():
        raise ValueError("nothing is observed: every value of X is missing")
    if subjects is None or y is None:
        return
    if len(y) != len(subjects):
        raise ValueError(
            f"y has {len(y)} entries, but needs one for each of the {len(subjects)} subjects. To "
            "cross-validate, give each subject one row: table.unstack() on a (subject, time) index"
        )
    is_labelled = is_pandas(y) and (y.index.name is not None or y.index.dtype.kind not in "iu")
    if is_labelled and y.index.isin(subjects).all() and not y.index.equals(subjects):
        raise ValueError(
            "y lists the subjects in another order than X, whose scores follow their first "
            f"appearance: {list(subjects[:3])} and so on. Reorder y, or sort X by subject"
        )


def _real_domain(M: TransformLike, times: int) -> Domain:
    domain = open_domain(M, times, torch.float64, torch.device("cpu"))
    if not domain.has_real_matrix:
        raise ValueError('M must be real, since scores are. For "dft", take "dct"')
    return domain
