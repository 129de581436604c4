"""What the layer accepts, and how it refuses the rest."""

import subprocess
import sys

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import sable
from tests.layer import samples
from tests.layer.tensors import everything, gradients, leaves, with_feature


def test_float32_in_gives_float32_out_rounded_only_once(net, layer):
    narrow = leaves(samples.inputs(net), torch.float32)
    wide = {name: x.detach().double().requires_grad_() for name, x in narrow.items()}
    assert_close(everything(layer(**narrow)), everything(layer(**wide)).float(), rtol=0, atol=0)
    wanted = [gradient.float() for gradient in gradients(layer, wide)]
    assert_close(gradients(layer, narrow), wanted, rtol=1e-4, atol=1e-4)
    assert layer(pd=narrow["pd"], qd=wide["qd"]).vm.dtype == torch.float64
    assert layer(pd=narrow["pd"], qd=net.qd).vm.dtype == torch.float32


def test_autocast_changes_nothing(layer, given):
    with torch.autocast("cpu"):
        found = gradients(layer, given)
    assert_close(found, gradients(layer, given), rtol=0, atol=0)


def test_no_inputs_give_the_case_as_a_batch_of_one(net, layer):
    assert_close(layer().qg.numpy(), sable.Solver(net, tol=1e-12).solve().qg)


def test_strided_tensors_arrays_and_lists(layer, given):
    pd = given["pd"].detach()
    for same in (pd.T.contiguous().T, pd.numpy(), pd.tolist()):
        assert_close(layer(pd=same).vm, layer(pd=pd).vm, rtol=0, atol=0)


def test_an_empty_batch(layer, given):
    none = {name: tensor[:0] for name, tensor in given.items()}
    assert len(layer(**none)) == 0
    assert [x.shape for x in gradients(layer, none)] == [x.shape for x in none.values()]


def test_an_earlier_answer_as_the_start(net, layer, given):
    result = sable.Solver(net, tol=1e-12).solve(**samples.inputs(net))
    for start in (layer(**given), result):
        assert not layer(**given, start=start).iterations.any()
        assert_close(gradients(layer, given, start=start), gradients(layer, given))
    with pytest.warns(sable.ConvergenceWarning):
        failed = layer(pd=given["pd"] * torch.nan)
    from_base = layer(**given, start=layer(pd=np.tile(net.pd, (3, 1))))
    assert_close(layer(**given, start=failed).vm, from_base.vm, rtol=0, atol=0)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"pd": torch.zeros(2, 5)}, r"pd must have shape \(6,\) or \(batch, 6\).*each bus"),
        ({"vg": torch.ones(8, 2)}, "the batch axis comes first"),
        ({"pd": torch.zeros(2, 6), "pg": torch.zeros(3, 8)}, "pd has 2, pg has 3"),
        ({"qd": torch.zeros(6, dtype=torch.complex64)}, "qd must be a dense tensor of real"),
        ({"qd": torch.zeros(2, 6).to_sparse()}, "qd must be a dense tensor"),
        ({"pd": "heavy"}, "pd is not a tensor"),
        ({"pd": np.ma.masked_equal(np.arange(6), 1)}, "masked"),
        ({"outage": torch.tensor([0.5])}, "outage must hold integer branch rows"),
        ({"gen_outage": [0, 8]}, "generator row 8 in scenario 1"),
        ({"start": "warm"}, "must be one of"),
        ({"start": 3}, "start must be"),
    ],
)
def test_bad_arguments_are_named(layer, arguments, words):
    with pytest.raises(sable.InputError, match=words):
        layer(**arguments)


def test_missing_voltages_are_named(layer):
    with pytest.raises(sable.InputError, match="vm"):
        layer.injections(torch.zeros(6), None)


def test_other_devices_are_refused(layer):
    elsewhere = torch.zeros(6, device="meta")
    with pytest.raises(sable.DeviceError, match="pd is on meta, qd is on cpu"):
        layer(pd=elsewhere, qd=torch.zeros(6))
    with pytest.raises(sable.DeviceError, match="not meta"):
        layer(pd=elsewhere)


def test_every_tensor_follows_the_inputs_device(monkeypatch):
    """The meta device has no values, but refuses a stray host tensor as a GPU would."""
    monkeypatch.setattr("sable.layer.arguments._DEVICE_TYPES", ("meta",))
    layer, given, arguments = with_feature("all")
    given = {name: x.detach().to("meta").requires_grad_() for name, x in given.items()}
    out = layer(**given, **arguments)
    step = layer.solve_jacobian(out.va, out.vm, layer.mismatch(out.va, out.vm))
    found = torch.autograd.grad(everything(out).sum() + step.sum(), list(given.values()))
    assert all(x.is_meta for x in (*found, out.status, out.energised, out.q_limited))


def test_without_torch_the_error_gives_the_install_command():
    program = "import sys; sys.modules['torch'] = None; import sable.layer"
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert "pip install 'sable-powerflow[torch]'" in done.stderr


@pytest.mark.gpu
def test_cuda_tensors_are_solved_on_their_device(layer, given):
    moved = {name: tensor.detach().cuda().requires_grad_() for name, tensor in given.items()}
    with torch.cuda.stream(torch.cuda.Stream()):
        assert layer(**moved).vm.is_cuda
        found = [gradient.cpu() for gradient in gradients(layer, moved)]
    assert_close(found, gradients(layer, given), rtol=0, atol=1e-7)
