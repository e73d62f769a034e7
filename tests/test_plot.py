import io
import subprocess
import sys

import numpy as np
import pytest
import scipy.fft
import torch
from matplotlib.figure import Figure

import torchstarm as ts


def drawn(figure):
    figure.savefig(io.BytesIO(), format="png", dpi=30)
    return figure


def test_slices_share_a_scale_and_show_holes(device):
    A = torch.rand(6, 8, 5, device=device, requires_grad=True)
    holes = torch.where(A > 0.5, 2 * A, torch.nan)
    left, right = drawn(ts.plot.slices({"A": A, "holes": holes}, index=-1)).axes
    np.testing.assert_array_equal(left.images[0].get_array(), A[..., 4].numpy(force=True))
    np.testing.assert_array_equal(right.images[0].get_array().mask, (A[..., 4] <= 0.5).cpu())
    assert left.images[0].get_clim() == right.images[0].get_clim()
    assert (right.get_title(), right.get_xlabel()) == ("holes", "slice 4")


@pytest.mark.parametrize(
    "A",
    [
        np.zeros((1, 1, 2)),
        np.full((3, 3, 2), np.nan),
        np.full((200, 2, 2), 1j),
        np.ma.masked_equal(np.arange(8).reshape(2, 2, 2), 0),
        torch.ones(2, 2, 2, dtype=torch.bfloat16),
    ],
    ids=["zero", "missing", "complex", "masked", "half"],
)
def test_slices_of_awkward_tensors_are_drawn(A):
    assert len(drawn(ts.plot.slices(A, [0, 1])).axes) == 2


def test_error_per_slice_ignores_what_the_truth_lacks():
    truth = np.ones((3, 4, 3))
    estimate = truth * [1.1, 0.5, 1]
    truth[0, 0] = np.nan
    (ax,) = drawn(ts.plot.error_per_slice({"guess": estimate}, truth)).axes
    np.testing.assert_allclose(ax.lines[0].get_ydata(), [0.1, 0.5, 0])
    assert ax.get_legend().texts[0].get_text() == "guess"


def test_singular_values_are_those_of_the_transformed_slices():
    A = np.random.default_rng(0).random((6, 4, 3))
    expected = np.linalg.svd(scipy.fft.dct(A, norm="ortho").transpose(2, 0, 1), compute_uv=False)
    curves = drawn(ts.plot.singular_values(A, "dct")).axes[0].lines
    np.testing.assert_allclose([curve.get_ydata() for curve in curves][::-1], expected)


def test_convergence_draws_the_history_in_the_given_axes():
    scene = ts.datasets.generated_scene(12, 12, 4)
    result = ts.complete(scene, np.random.default_rng(0).random(scene.shape) < 0.7)
    figure = Figure()
    assert drawn(ts.plot.convergence(result, ax=figure.subplots())) is figure
    np.testing.assert_allclose(figure.axes[0].lines[0].get_xydata(), result.history)


def test_mistakes_are_named():
    A = np.ones((2, 2, 2))
    with pytest.raises(ValueError, match="index must name slices from 0 to 1"):
        ts.plot.slices(A, 2)
    with pytest.raises(ValueError, match="one tensor"):
        ts.plot.slices(A[None])
    with pytest.raises(ValueError, match="shape of truth"):
        ts.plot.error_per_slice(A[:1], A)
    with pytest.raises(TypeError, match="got ndarray"):
        ts.plot.convergence(A)


@pytest.mark.slow
def test_a_figure_shows_in_a_notebook_without_pyplot():
    pytest.importorskip("IPython")
    script = (
        "import sys, torchstarm as ts; from IPython.core.formatters import DisplayFormatter\n"
        "shown, _ = DisplayFormatter().format(ts.plot.slices([[[1.0]]]))\n"
        "assert 'image/png' in shown and 'matplotlib.pyplot' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
