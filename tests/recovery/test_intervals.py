import copy
import math
import pickle

import numpy as np
import pytest
import torch

import torchstarm as ts
from torchstarm.recovery._imputation import intervals
from torchstarm.recovery._imputation.difficulty import Difficulty
from torchstarm.recovery._imputation.request import Outcome, Settings

SHAPE = (40, 50, 4)
# Noise whose size grows twentyfold along the first axis.
SPREADS = torch.logspace(-1, 0.3, SHAPE[0]).view(-1, 1, 1).expand(SHAPE)


def draws(*shape, seed=1):
    return torch.rand(shape, generator=torch.Generator().manual_seed(seed))


def noise(*shape):
    return torch.randn(shape, generator=torch.Generator().manual_seed(2))


def coverage(bounds, truth, where):
    low, high = bounds
    return float(((low <= truth) & (truth <= high))[where].float().mean())


@pytest.fixture
def requests(monkeypatch):
    """Replaces the search by the mean, whose errors have a closed form, and logs its calls."""
    seen = []

    def fill(request):
        seen.append(request)
        Y, observed = request.Y, request.observed
        tested = observed & (draws(*Y.shape, seed=3) < 0.1)
        misses = torch.where(tested, 1.0, math.nan)
        return Outcome(Y[observed].mean().expand(Y.shape), misses, Settings({"mean": 1.0}))

    monkeypatch.setattr("torchstarm.recovery._impute.fill", fill)
    monkeypatch.setattr(intervals, "fill", fill)
    return seen


@pytest.mark.parametrize("level", [0.5, 0.9])
def test_widths_are_those_of_the_noise(level, requests):
    truth, mask = 100 + SPREADS * noise(*SHAPE), draws(*SHAPE) < 0.6
    low, high = ts.impute(truth, mask).interval(level)
    ideal = SPREADS * torch.special.ndtri(torch.tensor((1 + level) / 2))
    assert ((high - low) / 2 / ideal)[~mask].log().abs().median() < 0.2
    assert coverage((low, high), truth, ~mask) == pytest.approx(level, abs=0.03)
    for half in (SPREADS < 0.4, SPREADS > 0.4):
        assert coverage((low, high), truth, ~mask & half) == pytest.approx(level, abs=0.05)


def test_calibration_waits_for_the_first_call_and_happens_once(requests):
    result = ts.impute(noise(*SHAPE), draws(*SHAPE) < 0.6)
    assert len(requests) == 1
    state = torch.get_rng_state()
    inner = result.interval(0.5)
    count = len(requests)
    outer = pickle.loads(pickle.dumps(result)).interval(0.95)
    assert 1 < count == len(requests) <= 7
    assert ((outer[0] <= inner[0]) & (inner[1] <= outer[1])).all()
    assert torch.equal(state, torch.get_rng_state())


def test_a_value_is_scored_once_and_only_if_it_chose_nothing(requests):
    result = ts.impute(noise(*SHAPE), draws(*SHAPE) < 0.6)
    (evidence,) = result._evidence
    uses = evidence.tested.int()
    for _, known, weights in evidence._refills(result.X):
        assert not (known & (weights > 0)).any()
        assert not requests[-1].Y[~known].any()
        uses += weights > 0
    assert uses.max() == 1 < evidence.tested.sum() < uses.sum()


def test_later_changes_to_the_arguments_change_nothing(requests):
    Y, mask = noise(10, 10, 3), draws(10, 10, 3) < 0.7
    expected, result = ts.impute(Y, mask).interval(), ts.impute(Y, mask)
    Y.zero_(), mask.fill_(True)
    torch.testing.assert_close(result.interval(), expected, rtol=0, atol=0)


@pytest.mark.parametrize(
    ("dtype", "size"), [(torch.float16, 100), (torch.float32, 1e30), (torch.float64, 1e-200)]
)
@pytest.mark.parametrize("shape", [(2, 900), (2, 30, 30), (2, 5, 6, 5, 6)])
def test_each_item_of_any_order_and_size_has_its_own_widths(shape, dtype, size, requests):
    truth, mask = noise(*shape).double() * size, draws(*shape) < 0.7
    truth[1] /= 100
    truth = truth.to(dtype)
    low, high = ts.impute(truth, mask, batch_dims=1).interval(0.8)
    assert (low.dtype, high.shape) == (dtype, shape)
    assert torch.equal(low[mask], truth[mask])
    assert torch.equal(high[mask], truth[mask])
    for item in range(2):
        assert 0.65 < coverage((low[item], high[item]), truth[item], ~mask[item]) < 0.92


def test_cells_left_alone_have_no_bounds(requests):
    Y = noise(10, 10, 6).masked_fill(draws(10, 10, 6) < 0.2, math.nan)
    Y[:3] = math.nan
    for bound in ts.impute(Y, leave_unobserved=True).interval():
        assert bound[:3].isnan().all()
        assert bound[3:].isfinite().all()


def test_a_table_is_bounded_in_its_own_units(requests):
    pd = pytest.importorskip("pandas")
    truth = pd.DataFrame(noise(900, 2).double().numpy() * [1e-3, 1e4] + [5, 0], columns=["a", "b"])
    holed = truth.mask(draws(900, 2).numpy() < 0.3)
    result = ts.impute(holed)
    low, high = map(result.to_pandas, result.interval(0.9))
    assert low.where(holed.notna()).equals(holed)
    np.testing.assert_allclose((high - low)[holed.isna()].median() / 2, [1.645e-3, 1.645e4], 0.2)


def test_the_model_of_difficulty_finds_true_slopes_and_does_not_extrapolate():
    random = np.random.default_rng(0)
    table = np.column_stack([random.uniform(-1, 1, (20000, 2)), np.ones(20000)])
    errors = np.abs(random.laplace(scale=3 * np.exp(table @ [1.5, 0, 0])))
    model = Difficulty.fit(table, errors, np.ones(len(table)), len(table))
    np.testing.assert_allclose(model.slopes, [1.5, 0, 0], atol=0.04)
    found = model.of_rows(np.array([[0.0, 0, 1], [50, 0, 7]]))
    np.testing.assert_allclose(found, [3, 3 * math.exp(1.5)], 0.05)


def test_constant_or_whole_data_has_no_width():
    for Y, mask in ((torch.full((8, 8, 3), 2.5), draws(8, 8, 3) < 0.7), (noise(3, 3, 2), None)):
        for bound in ts.impute(Y, mask).interval():
            assert torch.equal(bound, Y)
    assert ts.impute(torch.ones(0, 3, 3, 2)).interval()[0].shape == (0, 3, 3, 2)


@pytest.mark.parametrize(("count", "level"), [(1, 0.5), (2, 0.9), (6, 0.9), (60, 0.999)])
def test_too_few_values_promise_nothing(count, level, requests):
    Y, mask = noise(4, 4, 4), torch.arange(64).view(4, 4, 4) < count
    with pytest.warns(UserWarning, match=f"too few values .* at {64 - count} of the holes"):
        low, high = ts.impute(Y, mask).interval(level)
    assert torch.equal(low, Y.masked_fill(~mask, -math.inf))
    assert torch.equal(high, Y.masked_fill(~mask, math.inf))


def test_what_cannot_be_bounded_is_refused():
    result = ts.impute(noise(3, 3, 2))
    for level in (0, 1, 90, -0.1, math.nan):
        with pytest.raises(ValueError, match="level must be"):
            result.interval(level)
    with pytest.raises(TypeError, match="level must be a real number"):
        result.interval("0.9")
    with pytest.raises(TypeError, match="complex values have no order"):
        ts.impute(noise(3, 3, 2) * 1j).interval()
    old = copy.copy(result)  # as it comes out of a pickle of an earlier release
    del vars(old)["_evidence"], vars(old)["_unit"]
    with pytest.raises(ValueError, match="call impute again"):
        old.interval()


@pytest.mark.slow
def test_the_real_search_covers_each_feature_in_its_own_units(device):
    units = torch.tensor([1e-3, 1, 0, 1e4, 30])
    truth = (ts.datasets.generated_scene(24, 24, 5).float() + 0.05 * noise(24, 24, 5)) * units + 1
    mask = draws(24, 24, 5) < 0.6
    result = ts.impute(truth.to(device), mask.to(device))
    low, high = (bound.cpu() for bound in result.interval(0.9))
    assert result.settings.feature_axis == 2
    assert ((low <= result.X.cpu()) & (result.X.cpu() <= high)).all()
    assert torch.equal(low[..., 2], high[..., 2])
    for feature in (0, 1, 3, 4):
        holes = ~mask & (torch.arange(5) == feature)
        assert coverage((low, high), truth, holes) == pytest.approx(0.9, abs=0.08)
