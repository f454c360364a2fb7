"""What every component in ``components.py`` promises."""

import io

import numpy as np
import pytest
import torch

import torch_mbpp as mb
from tests.components import (
    EVENT_LOSSES,
    EXOGENOUS,
    KERNELS,
    LOSSES,
    METHODS,
    MODEL_LOSSES,
    MODELS,
    REFINING,
    UNIT_INTERVALS_ONLY,
    assert_close,
    build,
    driver_counts,
    drivers_for,
    uneven_edges,
)
from torch_mbpp.forecasting import fitted_counts

EDGES = {
    "even": lambda length, row: np.arange(length + 1.0),
    "uneven": uneven_edges,
    "late": lambda length, row: np.arange(length + 1.0) + 2 * row,
}


def cases(models, spacings):
    return [
        pytest.param(parts, spacing, id="-".join([*parts, spacing]))
        for parts in models
        for spacing in spacings
        if spacing == "even" or parts[2] not in UNIT_INTERVALS_ONLY
    ]


def ragged_panel(model, lengths, spacing):
    edges = [EDGES[spacing](length, row) for row, length in enumerate(lengths)]
    inputs = [driver_counts(length, row) for row, length in enumerate(lengths)]
    counts = [driver_counts(length, 10 + row) - 1 for row, length in enumerate(lengths)]
    return mb.Panel(counts, edges, drivers=drivers_for(model, inputs)), edges, inputs


def with_rows(model):
    factors = torch.tensor([1.0, 1.1, 0.9], dtype=torch.float64)
    return model.set(**{name: value * factors for name, value in model.values().items()})


def passes_gradcheck(model, function):
    values = {name: value.detach().requires_grad_() for name, value in model.values().items()}
    return torch.autograd.gradcheck(
        lambda *leaves: function(model.given(parameters=dict(zip(values, leaves, strict=True)))),
        tuple(values.values()),
        fast_mode=True,
        rtol=1e-5,
        atol=1e-7,
    )


def reloaded(module):
    file = io.BytesIO()
    torch.save(module.state_dict(), file)
    file.seek(0)
    return torch.load(file, weights_only=True)


def test_every_public_component_is_listed():
    listed = {
        type(make()) for group in (KERNELS, EXOGENOUS, LOSSES, MODEL_LOSSES, EVENT_LOSSES) for make in group.values()
    }
    bases = (mb.Kernel, mb.Exogenous, mb.Driven, mb.Objective, mb.CountLoss)
    public = {value for name in mb.__all__ if isinstance(value := getattr(mb, name), type) and issubclass(value, bases)}
    # These hold their model's kernel, or suit one method or several streams alone, so they have tests of their own.
    assert public - set(bases) - listed == {mb.SteadyPast, mb.ObservedPast, mb.Imports, mb.LagKernel, mb.StreamsLoss}
    assert {options["method"] for options in METHODS.values()} | {"renewal"} == set(mb.compensators.METHODS)


@pytest.mark.parametrize(("parts", "spacing"), cases(MODELS, ["even", "uneven"]))
def test_counts_and_intensity_pass_gradcheck(parts, spacing):
    model, edges = build(*parts), EDGES[spacing](5, 0)
    drivers = drivers_for(model, driver_counts(5))
    assert passes_gradcheck(
        model, lambda view: torch.cat([view(edges, drivers=drivers), view.intensity(edges, drivers=drivers)])
    )


@pytest.mark.parametrize(
    ("parts", "spacing"),
    cases(MODELS, ["even", "uneven"]) + cases([("exponential", "augmented", method) for method in METHODS], ["late"]),
)
@torch.no_grad()
def test_a_series_alone_equals_itself_in_a_padded_shuffled_batch(parts, spacing):
    model, lengths = with_rows(build(*parts)), [4, 11, 7]
    panel, edges, inputs = ragged_panel(model, lengths, spacing)
    batch = panel.batch([2, 0, 1])
    together = fitted_counts(model.given(rows=batch.rows), batch)
    for place, row in enumerate(batch.rows.tolist()):
        alone = model(edges[row], rows=[row], drivers=drivers_for(model, inputs[row]))[0]
        # An even series beside uneven ones, or beside a longer one, is solved on another grid of equal tolerance.
        assert_close(together[place, : lengths[row]], alone, 1e-5 if model.method in REFINING else 1e-11, 1e-12)
        assert not together[place, lengths[row] :].any()


@pytest.mark.parametrize(
    ("parts", "spacing"),
    cases(
        [("exponential", "augmented", method) for method in ("closed_form", "volterra", "lower_bound", "hip")]
        + [("power_law", "augmented", "volterra"), ("exponential", "sinusoid", "closed_form")]
        + [("exponential", name, "closed_form") for name in ("lhpp", "multi_impulse")],
        ["even", "uneven"],
    ),
)
def test_an_explosive_short_series_is_not_spoilt_by_padding_that_would_overflow(parts, spacing):
    model, loss = build(*parts).per_series(2), mb.ICLLLoss()
    model.set(kappa=[150.0 if model.method in ("lower_bound", "hip") else 9.0, 0.4])
    panel = ragged_panel(model, [3, 220], spacing)[0]
    results = []
    for rows in ([0], [1, 0]):
        values = loss.objective(model.given(rows=rows), panel.batch(rows))
        slopes = torch.autograd.grad(values.sum(), [p for p in model.parameters() if p.requires_grad])
        results.append(torch.stack([values[-1], *(slope[0] for slope in slopes)]))
    assert_close(results[1], results[0], 1e-5 if model.method == "volterra" else 1e-10)


@pytest.mark.parametrize(("parts", "spacing"), cases(MODELS, ["even", "uneven"]))
def test_float32_agrees_with_float64(parts, spacing):
    model, edges = build(*parts), EDGES[spacing](8, 0)
    drivers = drivers_for(model, driver_counts(8))
    exact = model(edges, drivers=drivers)
    single = model.to(torch.float32)(edges, drivers=drivers)
    single.sum().backward()
    assert (exact.dtype, single.dtype) == (torch.float64, torch.float32)
    assert_close(single, exact, 1e-4, 1e-6)
    assert all(p.grad.isfinite().all() for p in model.parameters() if p.requires_grad)


@pytest.mark.parametrize("parts", MODELS, ids="-".join)
@torch.no_grad()
def test_a_saved_model_reloads_and_holds_parameters_alone(parts):
    saved, fresh = with_rows(build(*parts)), build(*parts)
    drivers = drivers_for(saved, driver_counts(5))
    expected = saved(range(6), drivers=drivers)
    state = reloaded(saved)
    fresh.load_state_dict(state)
    assert torch.equal(fresh(range(6), drivers=drivers), expected)
    assert [tuple(tensor.shape) for tensor in state.values()] == [(3,)] * len(saved.values())


@pytest.mark.filterwarnings("ignore::torch_mbpp.errors.AccuracyWarning")
@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("method", [None, "hip"])
@torch.no_grad()
def test_an_explosion_overflows_to_infinity(kernel, method):
    model = build(kernel, "constant", method)
    model = model.given(parameters={name: 1e6 for name in model.values() if name.startswith("kappa")})
    assert mb.ICLLLoss()(model(range(81)), driver_counts(80)) == torch.inf


@pytest.mark.parametrize("name", KERNELS)
def test_a_kernel_s_own_calls_pass_gradcheck(name):
    ages = [-1.0, 0.0, 0.3, 4.0]
    assert passes_gradcheck(KERNELS[name](), lambda k: torch.cat([k(ages), k.integral(ages), k.branching_ratio[None]]))


def by_raw_parameters(model, edges, drivers):
    names, start = zip(*((name, raw.detach()) for name, raw in model.named_parameters()), strict=True)

    def counts(point):
        return torch.func.functional_call(model, dict(zip(names, point, strict=True)), (edges,), {"drivers": drivers})

    return counts, torch.stack(start)


def by_natural_values(model, edges, drivers):
    names, start = zip(*model.values().items(), strict=True)

    def counts(point):
        return model(edges, drivers=drivers, parameters=dict(zip(names, point, strict=True)))

    return counts, torch.stack(start).detach()


@pytest.mark.filterwarnings("error:There is a performance drop")
@pytest.mark.parametrize(
    ("parts", "spacing", "route"),
    [
        pytest.param(parts, spacing, route, id="-".join([*map(str, parts), spacing, route.__name__]))
        for parts, spacing, route in [
            *(((kernel, "augmented", None), "even", by_raw_parameters) for kernel in KERNELS),
            *(((kernel, "augmented", None), "late", by_natural_values) for kernel in KERNELS),
            *((("power_law", "augmented", m), "even", by_natural_values) for m in ("hip", "upper_bound", "series")),
            (("power_law", "rate_only", "volterra"), "uneven", by_natural_values),
            (("exponential", "dassios", "closed_form"), "uneven", by_raw_parameters),
        ]
    ],
)
def test_function_transforms_agree_with_plain_autograd(parts, spacing, route):
    model, target = build(*parts), driver_counts(4, 1)
    counts, point = route(model, EDGES[spacing](4, 1), drivers_for(model, driver_counts(4)))

    def loss(point):
        return mb.ICLLLoss()(counts(point), target)

    jacobian = torch.autograd.functional.jacobian(counts, point)
    assert_close(torch.func.jacrev(counts)(point), jacobian, 1e-7, 1e-8)
    assert_close(torch.func.jacfwd(counts)(point), jacobian, 1e-7, 1e-8)
    direction = torch.linspace(1, 2, len(point), dtype=point.dtype)
    assert_close(
        torch.func.hessian(loss)(point) @ direction,
        torch.autograd.functional.vhp(loss, point, direction)[1],
        1e-6,
        1e-7,
    )
    points = torch.stack([point, point * 1.1])
    slopes = torch.stack([torch.autograd.functional.jacobian(loss, one) for one in points])
    # Mapped copies are refined together, so one may get a finer grid than it would alone.
    assert_close(torch.func.vmap(torch.func.grad(loss))(points), slopes, 1e-4 if model.method in REFINING else 1e-9)


@pytest.mark.parametrize("name", LOSSES)
class TestLosses:
    def test_function_transforms_agree_with_plain_autograd(self, name):
        means, counts = torch.tensor(driver_counts(6) + 0.5).view(2, 3), torch.tensor([[0, 2, np.nan], [7, 1, 4]])
        loss = LOSSES[name]()
        hessians = [
            torch.autograd.functional.hessian(lambda m, c=c: loss(m, c), m) for m, c in zip(means, counts, strict=True)
        ]
        assert_close(torch.func.vmap(torch.func.hessian(loss))(means, counts), torch.stack(hessians), atol=1e-14)

    def test_overflow_costs_infinitely_much_in_its_own_series_alone(self, name):
        model, loss = build().per_series(2).set(kappa=[900.0, 0.6]), LOSSES[name]()
        batch = ragged_panel(model, [9, 6], "even")[0].batch()
        values = loss.objective(model, batch)
        assert values[0] == loss(model(batch, loss.endogenous), batch.counts, batch.mask) == torch.inf
        assert_close(values[1:], loss.objective(model.given(rows=[1]), batch.take(torch.tensor([1]))))
        assert loss(torch.tensor([torch.inf, 2.0]), [1, 3], weight=[0, 1]) == loss(torch.tensor([2.0]), [3])

    def test_the_objective_passes_gradcheck(self, name):
        model = with_rows(build())
        batch = ragged_panel(model, [3, 6, 4], "uneven")[0].batch()
        assert passes_gradcheck(model, lambda view: LOSSES[name]().objective(view, batch))

    @pytest.mark.parametrize("spacing", EDGES)
    def test_a_series_alone_equals_itself_in_a_padded_shuffled_batch(self, name, spacing):
        model, loss = with_rows(build()), LOSSES[name]()
        panel = ragged_panel(model, [4, 11, 7], spacing)[0]
        alone = [loss.objective(model.given(rows=[row]), panel.batch([row])) for row in (2, 0, 1)]
        assert_close(loss.objective(model.given(rows=[2, 0, 1]), panel.batch([2, 0, 1])), torch.cat(alone))

    def test_float32_agrees_with_float64(self, name):
        model, loss = build(), LOSSES[name]()
        batch = ragged_panel(model, [4, 11, 7], "even")[0].batch()
        exact = loss.objective(model, batch)
        single = loss.float().objective(model.float(), batch)
        assert single.dtype == torch.float32
        assert_close(single, exact, 1e-4)

    def test_a_used_loss_reloads_and_holds_no_observations(self, name):
        model, loss, fresh = build(), LOSSES[name](), LOSSES[name]()
        batch = ragged_panel(model, [4, 11], "even")[0].batch()
        expected, state = loss.objective(model, batch), reloaded(loss)
        fresh.load_state_dict(state)
        assert len(state) == len(loss.values())
        assert torch.equal(fresh.objective(model, batch), expected)
