import numpy as np
import pytest
import torch

import torch_mbpp as mb
from tests.components import assert_close
from tests.io.test_description import NeuralKernel
from torch_mbpp.inference.adoption import result_of
from torch_mbpp.io import load_result, save_result
from torch_mbpp.reporting import write_report


def template():
    return mb.MBPP(mb.ExponentialKernel(0.4, 1.0), mb.Scaled(mb.Driver("x"), 2.0))


@pytest.fixture(scope="module")
def panel():
    random = np.random.default_rng(0)
    drivers = {"x": random.poisson(random.gamma(0.5, 20, (3, 40)))}
    truth = template().set(kappa=0.6, theta=0.8, scale=3.0)
    return mb.Panel(random.poisson(truth(range(41), drivers=drivers).detach()), drivers=drivers)


def trained(model, panel, loss, steps=200):
    batch = panel.batch(train=34)
    optimiser = torch.optim.LBFGS(model.parameters(), max_iter=steps, line_search_fn="strong_wolfe")

    def closure():
        optimiser.zero_grad()
        total = loss.objective(model, batch).sum()
        total.backward()
        return total

    optimiser.step(closure)
    return model


@pytest.mark.parametrize("loss", [mb.ICLLLoss(), mb.SSELoss()], ids=["icll", "sse"])
@pytest.mark.parametrize("joint", [True, False])
def test_a_converged_loop_gives_what_fit_gives(joint, loss, panel):
    model = trained(template() if joint else template().per_series(3), panel, loss)
    result, fitted = result_of(model, panel, loss, train=34), mb.fit(template(), panel, loss, train=34, joint=joint)
    assert (result.ids, result.status) == (fitted.ids, ["converged"] * len(fitted))
    assert torch.equal(result.parameters["kappa"], model.kernel.kappa.expand(len(result)))
    assert_close(result.loss, fitted.loss, rtol=1e-6)
    assert_close(result.estimates["kappa"].se, fitted.estimates["kappa"].se, rtol=1e-2)
    assert_close(result.forecast(6), fitted.forecast(6), rtol=1e-3)


@pytest.mark.parametrize("loss", [mb.ICLLLoss(), mb.SSELoss()], ids=["icll", "sse"])
def test_a_row_one_standard_error_from_its_best_has_not_converged(loss, panel, tmp_path):
    fitted = mb.fit(template(), panel, loss)
    kappa = fitted.parameters["kappa"] + fitted.estimates["kappa"].se * torch.tensor([0, 1, 0])
    with pytest.warns(mb.MBPPWarning, match="1 of 3 fits have not converged"):
        save_result(result_of(fitted.model.set(kappa=kappa), panel, loss), tmp_path)
    result = load_result(tmp_path)
    assert result.status == ["converged", "max_iterations", "converged"]
    assert_close(result.parameters["kappa"], kappa)
    assert result.to_frame()["kappa_low"].isna().tolist() == [False, True, False]
    assert "stopped short" in result.warnings[1][0]
    write_report(result, tmp_path / "report.html", horizon=0)


def test_scalars_among_rows_are_shared(panel, tmp_path):
    model = trained(template().per_series(3, "scale"), panel, mb.ICLLLoss())
    save_result(result_of(model, panel, train=34), tmp_path)
    result = load_result(tmp_path)
    fitted = mb.fit(template().share_across_series("kappa", "theta"), panel, train=34)
    assert (result.shared, result.status) == (["kappa", "theta"], ["converged"] * 3)
    for name in ("kappa", "scale"):
        assert_close(result.estimates[name].se, fitted.estimates[name].se, rtol=2e-2)
    with pytest.warns(mb.MBPPWarning, match="3 of 3 fits have not converged"):
        result_of(model.set(theta=model.kernel.theta + fitted.estimates["theta"].se[0]), panel, train=34)


def test_a_series_without_events_has_no_data(panel):
    counts = panel.batch().counts * torch.tensor([[1], [0], [1]])
    fitted = mb.fit(template(), mb.Panel(counts, drivers=panel.storage.drivers))
    assert result_of(fitted.model, fitted.data).status == ["converged", "no_data", "converged"]


def test_a_neural_kernels_weights_count_as_known(tmp_path):
    torch.manual_seed(0)
    counts, model = mb.Panel([12, 9, 14, 11, 15, 10]), mb.MBPP(NeuralKernel().freeze("kappa"), mb.Constant())
    with pytest.warns(mb.MBPPWarning, match="only declared"):
        model = mb.fit(model, counts, starts=1).model
    with pytest.warns(mb.MBPPWarning, match="count as known"):
        save_result(result_of(model, counts), tmp_path)
    result = load_result(tmp_path, classes=[NeuralKernel])
    assert result.status == ["converged"]
    assert "network's" in result.summary()
    assert_close(result.fitted(), model(range(7)), rtol=1e-4)
    assert model.kernel.net[0].weight.requires_grad


def test_a_diverged_or_misshapen_model_is_refused(panel):
    with pytest.raises(mb.InputError, match="has 2 rows, but there are 3 series"):
        result_of(template().per_series(2), panel)
    model = template()
    model.kernel.raw_theta.data.fill_(torch.nan)
    with pytest.raises(mb.InputError, match="theta must lie in"):
        result_of(model, panel)
