import numpy as np
import pytest
import torch
from scipy.optimize import minimize

import torch_mbpp as mb
from tests.components import KERNELS, LOSSES, assert_close, build, driver_counts, drivers_for, uneven_edges
from torch_mbpp.fitting.task import Task

TRUTH = {"gamma": 300.0, "nu": 20.0, "mu": 30.0}


def noisy(lengths):
    """Poisson counts around one model's means, with the drivers behind them."""
    truth = build().set(**TRUTH)
    inputs = [driver_counts(length, row) for row, length in enumerate(lengths)]
    means = [truth(range(len(x) + 1), drivers={"x": x}).detach() for x in inputs]
    return [np.random.default_rng(row).poisson(mean).astype(float) for row, mean in enumerate(means)], inputs


def panel_of(counts, inputs, **options):
    return mb.Panel(counts, drivers={"x": inputs}, **options)


def table(result):
    return torch.stack(list(result.parameters.values()), dim=1)


@pytest.fixture(scope="module")
def panel():
    return panel_of(*noisy([40, 33, 60, 12]))


@pytest.fixture(scope="module")
def result(panel):
    return mb.fit(build(), panel)


def assert_recovers(parts, loss=None, edges=range(31), rtol=1e-4, **truth):
    model, loss = build(*parts).set(**truth), loss or mb.ICLLLoss()
    drivers = drivers_for(model, driver_counts(len(edges) - 1))
    counts = model(edges, loss.endogenous, drivers=drivers).detach()
    found = mb.fit(model, mb.Panel(counts, edges, drivers=drivers), loss, starts=4)
    assert found.status == ["converged"]
    assert_close(table(found)[0], torch.stack([*model.values().values(), *loss.values().values()]), rtol)


@pytest.mark.parametrize("kernel", KERNELS)
def test_each_kernel_is_fitted_to_its_true_parameters(kernel):
    assert_recovers((kernel, "augmented"), rtol=1e-3, **TRUTH)


@pytest.mark.parametrize("method", ["lower_bound", "upper_bound", "hip", "volterra"])
def test_each_method_is_fitted_to_its_true_parameters(method):
    assert_recovers(("exponential", "augmented", method), **TRUTH)


@pytest.mark.parametrize("loss", LOSSES)
def test_each_loss_finds_the_true_parameters(loss):
    assert_recovers(("exponential", "driver"), LOSSES[loss]())


@pytest.mark.parametrize("source", ["constant", "sinusoid", "multi_impulse", "rectangle"])
def test_true_parameters_are_found_on_uneven_intervals(source):
    assert_recovers(("exponential", source), edges=uneven_edges(20), rtol=1e-3)


def test_a_fading_source_is_fitted_exactly():
    # Its decay can trade places with the process's own, (1 − κ)θ, so two sets of parameters give these counts.
    model = build(exogenous="dassios")
    counts = model(range(21)).detach()
    assert_close(mb.fit(model, counts, starts=4).fitted()[0], counts, 1e-8)


@pytest.mark.parametrize("length", [129, 200])
def test_a_series_longer_than_one_block_of_the_scan_is_fitted(length):
    assert_recovers(("exponential", "augmented"), edges=range(length + 1), **TRUTH)


def test_a_supercritical_process_is_fitted():
    assert_recovers(("exponential", "augmented"), kappa=1.2, **TRUTH)


def test_a_loss_without_derivatives_of_its_own_is_fitted_by_autograd():
    class LogSquares(mb.Objective):
        def _objective(self, model, batch):
            return (model.predict(batch).mean / batch.counts).log().square().sum(1)

    assert_recovers(("exponential", "constant"), LogSquares())


def test_scipy_finds_the_same_optimum(panel, result):
    batch, model = panel.batch([0]), build()

    def loss(logs):
        logs = torch.tensor(logs, requires_grad=True)
        view = model.given(parameters=dict(zip(model.values(), logs.exp(), strict=True)))
        value = mb.ICLLLoss().objective(view, batch)[0]
        return value.item(), torch.autograd.grad(value, logs)[0].numpy()

    best = minimize(loss, np.log([0.6, 0.8, *TRUTH.values()]), jac=True, method="BFGS")
    assert_close(result.loss[0], best.fun, rtol=0, atol=1e-6)
    assert_close(table(result)[0], np.exp(best.x), 1e-3)


@pytest.mark.parametrize("loss", ["icll", "endogenous_sse", "bregman"])
@pytest.mark.parametrize(
    ("parts", "edges"),
    [
        (("exponential", "augmented", "closed_form"), np.arange(9) / 2),
        (("exponential", "augmented", "closed_form"), np.arange(3.0, 200)),
        (("exponential", "augmented", "closed_form"), uneven_edges(8)),
        (("exponential", "dassios", "closed_form"), np.arange(9.0)),
        (("power_law", "augmented", "volterra"), np.arange(9.0)),
        (("rayleigh", "augmented", "hip"), np.arange(9.0)),
    ],
)
def test_the_fitter_s_own_derivatives_equal_autograd(parts, edges, loss):
    model, loss, length = build(*parts), LOSSES[loss](), len(edges) - 1
    counts, inputs = driver_counts(length, 1), driver_counts(length)
    counts[2] = np.nan
    data = mb.Panel([counts, counts[:5]], edges, drivers=drivers_for(model, inputs), weights=inputs)
    batch = data.batch()
    values = {name: value.detach().repeat(2).requires_grad_() for name, value in model.values().items()}
    view = Task(model.at_level(None), loss).at(values).on(batch).model
    leaves = list(values.values())
    own = loss.expand(view, batch, leaves, len(model.kernel.values()), False)
    assert_close(own.gradient, torch.stack(torch.autograd.grad(loss.objective(view, batch).sum(), leaves)), 1e-8)

    def mean(*leaves):
        given = view.given(parameters=dict(zip(values, leaves, strict=True)))
        return mb.forecasting.fitted_counts(given, batch, loss.endogenous)

    directions = torch.eye(len(leaves), dtype=torch.float64)[..., None].expand(-1, -1, 2)
    jacobian = torch.stack([torch.autograd.functional.jvp(mean, tuple(leaves), tuple(d))[1] for d in directions])
    weights = loss._local(mean(*leaves).detach(), batch.counts) * batch.mask * batch.weights
    assert_close(own.curvature, torch.einsum("pst,st,qst->pqs", jacobian, weights, jacobian), 1e-8)


def test_a_seeded_run_repeats_and_leaves_the_model_and_the_global_generator_alone(panel, result):
    model, state = build(), torch.get_rng_state()
    assert torch.equal(table(mb.fit(model, panel)), table(result))
    assert torch.equal(torch.get_rng_state(), state)
    assert repr(model) == repr(build())


def test_a_series_alone_is_fitted_as_in_a_batch(panel, result):
    for rows in ([1], [3, 2, 0]):
        part = mb.fit(build(), panel.select(rows), batch_size=2)
        assert_close(table(part), table(result)[rows], 1e-7)
        assert part.status == [result.status[row] for row in rows]


@pytest.mark.parametrize("kernel", ["exponential", "rayleigh", "power_law"])
def test_a_change_of_time_unit_does_not_change_the_fit(kernel):
    data = noisy([30])
    days, seconds = (mb.fit(build(kernel), panel_of(*data, edges=np.arange(31) * u), starts=3) for u in (1, 86400))
    assert seconds.status == days.status
    assert_close(seconds.fitted(), days.fitted(), 1e-6)
    assert_close(seconds.branching_ratio, days.branching_ratio, 1e-4)
    assert_close(seconds.parameters["nu"] * 86400, days.parameters["nu"], 1e-4)


def test_a_joint_fit_is_a_stationary_point_of_the_summed_loss(panel):
    joint = mb.fit(build(), panel, joint=True, starts=3)
    total = mb.ICLLLoss().objective(joint.model, panel.batch()).sum()
    total.backward()
    assert (joint.ids, joint.status) == (["all"], ["converged"])
    assert_close(joint.loss[0], total)
    assert max(p.grad.abs() for p in joint.model.parameters()) < 1e-2
    assert joint.fitted().shape == (4, 60)


def test_each_group_is_fitted_as_it_would_be_jointly(panel):
    groups = mb.fit(build(), panel, groups=["b", "a", "b", "b"], starts=3)
    parts = [mb.fit(build(), panel.select(rows), joint=True, starts=3) for rows in ([0, 2, 3], [1])]
    assert (groups.ids, groups.rows.tolist()) == (["b", "a"], [0, 1, 0, 0])
    assert_close(groups.loss, torch.cat([part.loss for part in parts]), 1e-9)
    assert_close(table(groups), torch.cat([table(part) for part in parts]), 1e-3)


def test_frozen_values_stay_with_their_series(panel):
    found = mb.fit(build().set(theta=[0.5, 0.6, 0.7, 0.8]).freeze("theta", "nu"), panel, starts=2)
    assert_close(found.parameters["theta"], [0.5, 0.6, 0.7, 0.8])
    assert_close(found.parameters["nu"], [1.0] * 4)


@pytest.mark.parametrize(
    ("name", "start", "low", "high", "end"),
    [("kappa", 0.1, None, 0.2, 0.2), ("theta", 4, 3, 5, 3), ("mu", 1, None, 5, 5), ("nu", 200, 150, None, 150)],
)
def test_a_fit_stops_at_a_bound_and_says_so(panel, name, start, low, high, end):
    found = mb.fit(build().set(**{name: start}).bound(name, low, high), panel.select([0]), starts=2)
    assert found.status == ["at_bound"]
    assert_close(found.parameters[name], [end])


def test_a_fit_that_runs_out_of_steps_says_so(panel):
    found = mb.fit(build(), panel.select([0]), max_iterations=1)
    assert (found.status, found.iterations.tolist()) == (["max_iterations"], [1])


def test_a_warm_start_from_the_optimum_stays_there(panel, result):
    again = mb.fit(result.model, panel, starts=1, warm_start=True)
    assert again.iterations.max() <= 1
    assert_close(again.loss, result.loss)


def test_bad_series_get_a_status_and_change_no_other(result):
    (good,), (inputs,) = noisy([40])
    counts = [np.zeros(40), np.full(40, np.nan), good, np.full(40, 1e308), [], good]
    found = mb.fit(build(), panel_of(counts, [inputs] * 5 + [np.full(40, np.nan)]))
    assert found.status == ["no_data", "no_data", "converged", "failed", "no_data", "no_data"]
    assert_close(table(found)[2], table(result)[0], 1e-7)
    assert table(found)[[0, 1, 3, 4, 5]].isnan().all()
    with pytest.warns(mb.DataWarning):
        predicted = found.forecast(2)
    assert predicted.isnan().all(1).tolist() == [False, True, False, True, True, True]
    assert not predicted[0].any()


@pytest.mark.parametrize(
    "parts", [("power_law", "augmented"), ("rayleigh", "augmented"), ("power_law", "augmented", "hip")]
)
def test_bad_series_change_no_other_under_the_numerical_methods(parts):
    (good,), (inputs,) = noisy([20])
    alone = mb.fit(build(*parts), panel_of(good, inputs), starts=1)
    found = mb.fit(build(*parts), panel_of([good * 0, good, np.full(20, 1e308)], inputs), starts=1)
    assert found.status == ["no_data", *alone.status, "failed"]
    assert_close(found.loss[1], alone.loss[0])


def test_a_missing_count_is_the_same_as_one_of_no_weight():
    (counts,), (inputs,) = noisy([30])
    kept = np.arange(30) % 7 != 3
    missing = mb.fit(build(), panel_of(np.where(kept, counts, np.nan), inputs), starts=2)
    dropped = mb.fit(
        build(), panel_of([np.where(kept, counts, 1e12), counts], inputs, weights=[kept, kept * 0]), starts=2
    )
    assert_close(table(dropped)[0], table(missing)[0], 1e-7)
    assert dropped.status == ["converged", "no_data"]


def test_held_out_counts_do_not_reach_the_fit():
    (counts,), (inputs,) = noisy([30])
    found = mb.fit(build(), panel_of([counts, np.append(counts[:20], [0] * 10)], inputs), train=20, starts=2)
    assert_close(table(found)[0], table(found)[1])
    assert_close(found.forecast(10)[0], found.forecast(10)[1])


def test_immigrants_make_the_default_loss_endogenous():
    model, immigrants = mb.MBPP(mb.ExponentialKernel(0.6, 0.8), mb.LHPP()), driver_counts(20)
    offspring = model(range(21), endogenous=True, drivers={"immigrants": immigrants}).detach()
    assert_close(table(mb.fit(model, mb.Panel(offspring, immigrants=immigrants), starts=2)), [[0.6, 0.8]], 1e-5)


def test_a_float32_model_is_fitted_in_float64_even_in_inference_mode(panel, result):
    model = build().float()
    with torch.inference_mode():
        found = mb.fit(model, panel)
    assert_close(table(found), table(result), 1e-7)


def test_the_result_has_a_row_per_series_and_marks_the_end_of_each(panel, result):
    frame = result.to_frame(uncertainty=False)
    assert list(frame) == ["id", "status", "loss", "branching_ratio", "kappa", "theta", "gamma", "nu", "mu"]
    assert_close(frame["branching_ratio"], frame["kappa"])
    assert (~result.fitted().isnan()).sum(1).tolist() == [40, 33, 60, 12]
    assert_close(mb.ICLLLoss().objective(result.model, panel.batch()), frame["loss"])


def test_a_series_that_nothing_from_outside_starts_has_no_data():
    panel = mb.Panel([[3, 2, 1], [3, 2, 1]], drivers={"x": [[0, 0, 0], [2, 0, 0]]})
    unstarted, started = mb.fit(build(exogenous="scaled"), panel, starts=2).status
    assert unstarted == "no_data"
    assert started in ("converged", "at_bound")
