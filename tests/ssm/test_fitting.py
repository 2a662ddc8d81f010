"""What every model's fit takes and keeps."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from torchbow import ssm

MODELS = {
    "hmm": lambda regimes=2: ssm.HiddenMarkovModel(regimes, 2),
    "autoregressive": lambda regimes=2: ssm.AutoregressiveHMM(regimes, 2),
    "switching": lambda regimes=2: ssm.SwitchingLDS(regimes, 1, 2),
    "linear": lambda: ssm.LinearGaussianModel(1, 2),
}
each_model = pytest.mark.parametrize("name", MODELS)
with_regimes = pytest.mark.parametrize("name", list(MODELS)[:3])
REGIMES = torch.tensor([0, 1, 0, 1]).repeat_interleave(40)


def readings():
    return 4.0 * REGIMES[:, None] + torch.randn(160, 2).double()


class Table:
    """What is used of a DataFrame."""

    def __init__(self, values):
        self.values, self.shape = values, values.shape

    def to_numpy(self, dtype, na_value):
        return self.values.astype(dtype)


@each_model
def test_every_form_of_the_data_gives_the_same(name):
    y = readings()
    y[[7, 120], 0] = torch.nan
    padded = torch.nn.utils.rnn.pad_sequence([y[:100], y[100:]], batch_first=True)
    masked = np.ma.array(y.nan_to_num(-999).numpy(), mask=y.isnan().numpy())
    forms = [
        (padded, torch.tensor([100, 60])),
        (padded.numpy(), [100, 60]),
        ([y[:100], y[100:]], None),
        ([Table(y[:100].numpy()), masked[100:]], None),
        (masked, np.array([100, 60])),
    ]
    model = MODELS[name]().double()
    first, *others = (model.fit(data, lengths=lengths, steps=2) for data, lengths in forms)
    assert_close(others, [first] * 4)
    paths = model.most_likely(forms[2][0])
    assert_close(model.most_likely(masked, lengths=[100, 60]), torch.cat([paths[0], paths[1, :60]]))
    with pytest.raises(ValueError, match="add up"):
        model.fit(y, lengths=[100, 50])


@with_regimes
@pytest.mark.parametrize("high", [0, 1])
def test_a_few_labels_name_the_regimes(name, high):
    y, labels, model = readings(), torch.full((160,), -1), MODELS[name]()
    labels[50:55] = high
    model.fit(y, labels=labels, steps=20)
    assert ((model.most_likely(y) == high) == REGIMES).float().mean() > 0.9


@pytest.mark.parametrize(
    ("name", "frozen"),
    [("hmm", "means"), ("autoregressive", "coefficients"), ("switching", "emission"), ("linear", "transition")],
)
def test_a_frozen_parameter_stays_and_the_others_are_the_best_beside_it(name, frozen):
    y, model = readings().repeat(8, 1), MODELS[name]().double()
    parameter = model.get_parameter(frozen).requires_grad_(False)
    parameter.copy_(torch.tensor([[1.0], [3.0]]) if name == "hmm" else torch.tensor(0.3))
    before = parameter.clone()
    reached = model.fit(y, steps=200)[-1]
    assert parameter.equal(before)
    free = [x for x in model.parameters() if x.requires_grad]
    optimiser = torch.optim.Adam(free, 0.003)
    for _ in range(30):
        optimiser.zero_grad()
        found = model(y)
        total = found.elbo if name == "switching" else found.log_likelihood
        (-total).backward()
        optimiser.step()
    assert total < reached + 0.01 * len(y)


@each_model
def test_a_warm_start_goes_on(name):
    y, model = readings(), MODELS[name]().double()
    reached = model.fit(y, steps=3)[-1]
    assert model.fit(y, steps=1, warm_start=True)[0] > reached - 1
    fresh = MODELS[name]().double()
    assert fresh.fit(y, steps=1, warm_start=True)[0] < reached - 3


@pytest.mark.parametrize("name", ["hmm", "autoregressive"])
def test_the_criterion_finds_the_size(name):
    y, criteria = torch.cat([readings(), readings()]), []
    for regimes in (1, 2, 4):
        model = MODELS[name](regimes)
        model.fit(y)
        criteria.append(float(model.bic(y)))
    assert np.argmin(criteria) == 1


def test_a_subclass_replaces_the_m_step():
    class Tied(ssm.HiddenMarkovModel):
        def m_step(self, state, data):
            values = super().m_step(state, data)
            return values | {"log_noise": values["log_noise"].mean(0).expand(2, -1)}

    model = Tied(2, 2)
    model.fit(readings())
    assert model.log_noise[0].equal(model.log_noise[1])
    assert model.means.detach()[:, 0].sort().values.tolist() == pytest.approx([0, 4], abs=0.4)
