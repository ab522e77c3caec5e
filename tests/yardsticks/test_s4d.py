import numpy as np
import torch
from scipy.linalg import block_diag
from scipy.signal import cont2discrete

from benchmarks.yardsticks.s4d import S4D


@torch.no_grad()
def test_the_convolution_equals_the_recurrence_of_the_system_that_scipy_discretises():
    torch.manual_seed(0)
    layer = S4D(modes=3).double()
    for parameter in layer.parameters():
        parameter += 0.3 * torch.randn_like(parameter)
    readings = torch.randn(1, 63, 1, dtype=torch.float64)

    # The same system in real numbers: each mode is its real and its imaginary part.
    poles = zip(-layer.log_decay.exp().numpy(), layer.frequency.numpy(), strict=True)
    drift = block_diag(*([[real, -imaginary], [imaginary, real]] for real, imaginary in poles))
    readout = (layer.readout.numpy() * [2, -2]).reshape(1, -1)
    continuous = drift, np.tile([[1.0], [0.0]], (3, 1)), readout, layer.skip.numpy()
    transition, inlet, *_ = cont2discrete(continuous, layer.log_step.exp().item(), "zoh")

    state, expected = np.zeros(6), []
    for reading in readings[0].numpy():
        state = transition @ state + inlet @ reading
        expected.append(readout @ state + layer.skip.item() * reading)
    np.testing.assert_allclose(layer(readings)[0][0], expected, atol=1e-12)
