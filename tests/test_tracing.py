"""Compiling, exporting, mapping over data, and calling a model on a batch."""

import pytest
import torch

import torch_mbpp as mb
from tests.components import KERNELS, assert_close, build, driver_counts, uneven_edges

EDGES = torch.arange(5.0, dtype=torch.float64)
DRIVERS = {"x": torch.tensor(driver_counts(4))}
OTHER_DRIVERS = {"x": torch.tensor(driver_counts(4, 1))}


def slopes(value, model):
    return torch.stack(torch.autograd.grad(value.sum(), list(model.parameters())))


def test_the_closed_form_and_a_criterion_compile_to_one_graph():
    model, criterion = build(exogenous="scaled"), mb.ICLLLoss()

    def loss(edges, drivers):
        return criterion(model(edges, drivers=drivers), DRIVERS["x"])

    compiled = torch.compile(loss, fullgraph=True, backend="aot_eager")
    for edges in (EDGES, torch.tensor(uneven_edges(4)) + 2.5):
        actual, expected = compiled(edges, OTHER_DRIVERS), loss(edges, OTHER_DRIVERS)
        assert_close(actual, expected)
        assert_close(slopes(actual, model), slopes(expected, model))


@pytest.mark.parametrize("exogenous", ["augmented", "sum"])
def test_the_exported_closed_form_takes_other_edges(exogenous):
    model = build(exogenous=exogenous)
    program = torch.export.export(model, (EDGES,), {"drivers": DRIVERS}).module()
    for edges in (EDGES, EDGES + 3, torch.tensor(uneven_edges(4))):
        assert_close(program(edges, drivers=OTHER_DRIVERS), model(edges, drivers=OTHER_DRIVERS))


@pytest.mark.parametrize("method", ["volterra", "lower_bound", "hip"])
def test_other_methods_ask_for_a_fixed_grid(method):
    with pytest.raises(mb.InputError, match="FixedGrid"):
        torch.export.export(build(method=method), (EDGES,), {"drivers": DRIVERS})


@pytest.mark.parametrize(("kernel", "method"), [("rayleigh", "volterra"), ("power_law", "hip")])
def test_a_fixed_grid_exports(kernel, method):
    model = build(kernel, method=method)
    program = torch.export.export(mb.FixedGrid(model, EDGES + 1, drivers=DRIVERS), (), {"drivers": DRIVERS}).module()
    assert_close(program(drivers=OTHER_DRIVERS), model(EDGES + 1, drivers=OTHER_DRIVERS), 1e-5)


def test_a_fixed_grid_compiles_to_one_graph():
    model = build("power_law")
    fixed = mb.FixedGrid(model, EDGES, drivers=DRIVERS)
    actual = torch.compile(fixed, fullgraph=True, backend="eager")(drivers=OTHER_DRIVERS)
    expected = model(EDGES, drivers=OTHER_DRIVERS)
    assert_close(actual, expected, 1e-5)
    assert_close(slopes(actual, model), slopes(expected, model), 1e-4)


@torch.no_grad()
def test_refining_follows_a_kernel_that_narrowed():
    model = mb.MBPP(mb.GammaKernel(kappa=0.6, mean=5.0, shape=3.0), mb.Constant(rate=2.0))
    fixed = mb.FixedGrid(model, EDGES.expand(3, -1))
    expected = model.set(mean=0.1)(EDGES.expand(3, -1))
    assert not torch.allclose(fixed(), expected, rtol=1e-4)
    assert_close(fixed.refine()(), expected, 2e-5)


@pytest.mark.parametrize("method", ["closed_form", "volterra", "lower_bound"])
def test_vmap_maps_over_edges_and_drivers(method):
    model = build(method=method)
    edges = torch.stack([EDGES, EDGES + 2, torch.tensor(uneven_edges(4))])
    inputs = torch.tensor(driver_counts(12)).view(3, 4)

    def counts(edges, values):
        return model(edges, drivers={"x": values})

    assert_close(torch.func.vmap(counts)(edges, inputs), torch.stack([*map(counts, edges, inputs)]), 1e-5)


@pytest.mark.parametrize("transform", [torch.func.jacrev, torch.func.jacfwd])
@pytest.mark.parametrize("kernel", ["exponential", "rayleigh"])
def test_the_slope_of_the_compensator_at_even_times_is_the_intensity(kernel, transform):
    model, times = build(kernel, "constant"), EDGES[1:]
    assert_close(transform(model.compensator)(times), model.intensity(times).diag(), 1e-4, 1e-4)


def test_a_derivative_by_edges_is_seen_through_inner_transforms():
    model, kappa = build(exogenous="constant"), torch.tensor(0.5, dtype=torch.float64)

    def by_kappa(edges):
        return torch.func.grad(lambda kappa: model(edges, parameters={"kappa": kappa})[1])(kappa)

    step = 1e-5 * (EDGES == 2)[None].double()
    slope = (by_kappa(EDGES + step[0]) - by_kappa(EDGES - step[0])) / (2 * step.max())
    for transform in (torch.func.jacrev, torch.func.jacfwd):
        assert_close(transform(torch.func.vmap(by_kappa))(EDGES[None])[0, 0, 2], slope, 1e-6)


def test_transforms_pass_through_long_series_and_padding_that_would_overflow():
    model, loss = build("power_law", "constant", "hip"), mb.ICLLLoss()
    counts = [driver_counts(3), driver_counts(300)]
    batch = mb.Panel(counts).batch()

    def total(kappa):
        return loss.objective(model.given(parameters={"kappa": kappa}), batch).sum()

    kappa = torch.tensor([1e4, 0.4], dtype=torch.float64)
    alone = [
        torch.autograd.functional.jacobian(lambda k, c=c: loss(model(range(len(c) + 1), parameters={"kappa": k}), c), k)
        for k, c in zip(kappa, counts, strict=True)
    ]
    assert_close(torch.func.grad(total)(kappa), torch.stack(alone), 1e-9)


def test_the_closed_form_and_a_criterion_run_on_the_meta_device():
    model, inputs = build().to("meta"), DRIVERS["x"].to("meta").expand(3, -1)
    losses = mb.ICLLLoss("series")(model(EDGES.to("meta"), drivers={"x": inputs}), inputs)
    assert losses.is_meta and losses.shape == (3,)


def test_a_nan_that_is_no_overflow_stays():
    with mb.set_validate_args(False):
        counts = build(exogenous="constant")(EDGES, parameters={"kappa": torch.nan})
        assert mb.ICLLLoss()(counts, DRIVERS["x"]).isnan()


def test_overflow_in_the_likelihood_of_events_is_infinite():
    model = mb.MBPP(mb.ExponentialKernel(kappa=900.0, theta=1.0), mb.Constant(rate=1.0))
    assert mb.PPLLLoss().objective(model, mb.Panel.from_events([[1.0, 4.0]], end=5.0).batch()) == torch.inf


@pytest.mark.parametrize("kernel", list(KERNELS)[:2])
def test_a_batch_brings_its_edges_drivers_and_rows(kernel):
    model, lengths = build(kernel).set(kappa=[0.2, 0.4, 0.5]), [3, 6, 4]
    inputs = [driver_counts(length, length) for length in lengths]
    batch = mb.Panel(inputs, drivers={"x": inputs}).batch([2, 0, 1])
    counts = model(batch)
    for place, row in enumerate([2, 0, 1]):
        alone = model(range(lengths[row] + 1), rows=[row], drivers={"x": inputs[row]})[0]
        assert_close(counts[place, : lengths[row]], alone, 1e-5)
    assert not counts[~batch.mask].any()
    assert_close(model.given(rows=batch.rows)(batch), counts)
    assert_close(build(kernel)(batch, parameters={"kappa": [0.5, 0.2, 0.4]}), counts)
