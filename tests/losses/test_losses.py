import numpy as np
import pytest
import torch
from scipy.special import kl_div, xlogy
from scipy.stats import poisson

import torch_mbpp as mb
from tests.components import LOSSES, assert_close, build, x_log_x

MEAN = np.array([[1.5, 2.0, 7.0], [0.2, 4.0, 3.0]])
COUNTS = np.array([[1.0, 0.0, 9.0], [0.0, 6.0, 3.0]])
CRITERIA = [name for name, make in LOSSES.items() if isinstance(make(), mb.CountLoss)]


def test_icll_is_the_kl_divergence_plus_a_constant():
    assert_close(mb.ICLLLoss("none")(MEAN, COUNTS), kl_div(COUNTS, MEAN) + COUNTS - xlogy(COUNTS, COUNTS))


def test_the_full_icll_is_the_poisson_log_likelihood():
    assert_close(mb.ICLLLoss(full=True)(MEAN, COUNTS), -poisson.logpmf(COUNTS, MEAN).sum())


def test_bregman_generators_give_the_known_divergences():
    assert_close(mb.BregmanLoss(x_log_x, "none")(MEAN, COUNTS), kl_div(COUNTS, MEAN), atol=1e-14)
    assert_close(mb.BregmanLoss(torch.square)(MEAN, COUNTS), ((MEAN - COUNTS) ** 2).sum())
    ratio = (COUNTS + 1) / MEAN
    assert_close(mb.BregmanLoss(lambda x: -x.log())(MEAN, COUNTS + 1), (ratio - np.log(ratio) - 1).sum())


def test_bregman_works_in_inference_mode():
    with torch.inference_mode():
        assert_close(mb.BregmanLoss(x_log_x)(MEAN, COUNTS), kl_div(COUNTS, MEAN).sum())


def test_reductions_with_a_mask_and_weights():
    mask, weight = np.array([[1, 1, 0], [1, 1, 1]]), np.array([1.0, 2.0, 0.5])
    each = (MEAN - COUNTS) ** 2 * mask * weight
    for reduction, expected in {
        "none": each,
        "series": each.sum(1),
        "sum": each.sum(),
        "mean": each.sum() / 6.5,
    }.items():
        assert_close(mb.SSELoss(reduction)(MEAN, COUNTS, mask, weight), expected)


def test_the_mean_does_not_depend_on_the_size_of_the_weights():
    assert_close(mb.SSELoss("mean")(MEAN, COUNTS, weight=1e-12), ((MEAN - COUNTS) ** 2).mean())
    assert mb.SSELoss("mean")(MEAN, COUNTS, mask=0) == 0


def test_one_row_of_means_is_shared_by_all_series():
    assert_close(mb.SSELoss("series")(MEAN[0], COUNTS), ((MEAN[0] - COUNTS) ** 2).sum(1))


@pytest.mark.parametrize("name", CRITERIA)
def test_masked_and_missing_counts_give_neither_loss_nor_gradient(name):
    mean = torch.tensor([2.0, torch.inf, torch.nan, 3.0], dtype=torch.float64, requires_grad=True)
    loss = LOSSES[name]()(mean, [4, np.nan, -1, 1], mask=[1, 1, 0, 1])
    loss.backward()
    assert_close(loss, LOSSES[name]()(mean[[0, 3]], [4, 1]))
    assert mean.grad.sign().tolist() == [-1, 0, 0, 1]


@pytest.mark.parametrize("name", CRITERIA)
def test_the_objective_is_the_criterion_on_the_model_s_counts(name):
    model, loss = build(exogenous="constant"), LOSSES[name]()
    counts, weights, edges = [3, np.nan, 0, 5], [1, 1, 2, 0.5], [1, 2, 4, 5, 5.5]
    expected = loss(model(edges, endogenous=name.startswith("endogenous")), counts, weight=weights)
    assert_close(loss.objective(model, mb.Panel(counts, edges, weights=weights).batch())[0], expected)


def test_eps_keeps_the_loss_finite_where_nothing_is_expected():
    assert_close(mb.ICLLLoss(eps=1e-4)([0.0, 0.0], [2, 0]), -2 * np.log(1e-4))
