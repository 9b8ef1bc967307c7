"""LeapProjector on the real LEAP."""

import copy
import pickle

import numpy as np
import pytest
import torch

from inrgrad import LeapProjector
from inrgrad.projectors.operator import as_projector
from tests.measures import relative_error
from tests.projectors.leap_models import ANGLES, KINDS, call_directly, leap_model, new_model

pytestmark = pytest.mark.filterwarnings("error:the backprojection")


@pytest.mark.parametrize("kind", [*KINDS, "fan rows"])
def test_both_directions_equal_leaps_own(kind, device):
    leapct = leap_model(kind)
    A = LeapProjector(leapct)
    x, y = torch.rand(A.grid.shape, device=device), torch.rand(A.projection_shape, device=device)
    assert A(x).device == x.device
    assert relative_error(A(x), call_directly(leapct, x)) < 1e-5
    assert relative_error(A.T(y), call_directly(leapct, y, adjoint=True)) < 1e-5


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("views", [[4], [9, 2, 2, -1, 5]])
def test_a_subset_of_views_equals_those_views_of_the_whole(kind, views):
    A = LeapProjector(leap_model(kind))
    x, y = torch.rand(A.grid.shape), torch.rand(len(views), *A.projection_shape[1:])
    spread = torch.zeros(A.projection_shape).index_add_(0, torch.tensor(views) % 12, y)
    assert relative_error(A(x, views), A(x)[views]) < 1e-5
    assert relative_error(A.T(y, views), A.T(spread)) < 1e-5


def test_a_modular_beam_warns_that_it_is_not_adjoint_and_takes_subsets():
    leapct = leap_model("modular")
    if leapct.number_of_gpus():
        leapct.set_gpu(-1)
    with pytest.warns(UserWarning, match="not the adjoint"):
        A = LeapProjector(leapct)
    x = torch.rand(A.grid.shape)
    assert relative_error(A(x, [7, 1]), A(x)[[7, 1]]) < 1e-5


def test_the_xyz_order_gives_the_same_result():
    leapct = leap_model("cone")
    A = LeapProjector(leapct)
    leapct.set_volumeDimensionOrder(0)
    x = torch.rand(A.grid.shape) * A.grid.mask()
    expected = call_directly(leapct, x.permute(2, 1, 0))
    assert relative_error(LeapProjector(leapct)(x), expected) < 1e-5
    assert leapct.get_volumeDimensionOrder() == 0


def test_strided_float64_and_batched_input():
    A = LeapProjector(leap_model("fan"))
    x = torch.rand(2, 22, 20, dtype=torch.float64).mT.requires_grad_()
    y = A(x)
    assert y.dtype == torch.float64
    assert relative_error(y[1], A(x[1].float().contiguous())) < 1e-6
    y.sum().backward()  # this gradient has stride 0
    assert relative_error(x.grad[0], A.T(torch.ones(A.projection_shape))) < 1e-6


def test_inputs_and_earlier_results_are_left_alone():
    A = LeapProjector(leap_model("cone"))
    x = torch.rand(A.grid.shape)
    y = A(x)
    kept = x.clone(), y.clone()
    A(2 * x), A.T(y)
    assert torch.equal(x, kept[0]) and torch.equal(y, kept[1])


def test_the_users_model_and_the_projector_do_not_affect_each_other():
    leapct, other = leap_model("helical"), leap_model("fan")
    A = LeapProjector(leapct)
    x = torch.rand(A.grid.shape)
    expected = call_directly(leapct, x)
    A(x, [3, 1])
    assert np.allclose(leapct.get_angles(), ANGLES, atol=1e-4)
    assert relative_error(call_directly(leapct, x), expected) < 1e-6
    leapct.set_centerCol(3.0)
    other.set_model()
    assert relative_error(A(x), expected) < 1e-5
    assert relative_error(copy.deepcopy(A)(x), expected) < 1e-5


def test_torch_keeps_its_thread_count():
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        LeapProjector(leap_model("fan"))
        assert torch.get_num_threads() == 1
    finally:
        torch.set_num_threads(before)


@pytest.mark.parametrize("kind", ["parallel", "fan", "cone", "curved"])
@pytest.mark.parametrize("voxel", [0.2, 2.4])
def test_a_voxel_size_that_leap_refuses_raises(kind, voxel):
    leapct = leap_model(kind, voxel)
    if leapct.number_of_gpus():
        leapct.set_gpu(-1)
    with pytest.raises(ValueError, match=f"refused.*measures {voxel / 0.8:.2f}"):
        LeapProjector(leapct)


def test_a_volume_mask_is_the_field_of_view():
    leapct = leap_model("cone")
    leapct.set_diameterFOV(1000)
    mask = torch.rand(14, 20, 22) < 0.5
    leapct.set_volume_mask(mask.float().numpy())
    A = LeapProjector(leapct)
    x = torch.rand(A.grid.shape)
    assert torch.equal(A.grid.mask(), mask)
    assert relative_error(A(x), call_directly(leapct, x)) < 1e-5
    assert not A.T(A(x))[~mask].any()


def test_a_model_that_is_not_set_up_says_what_it_lacks():
    leapct = new_model()
    with pytest.raises(ValueError, match="no valid geometry"):
        LeapProjector(leapct)
    leapct.set_parallelbeam(12, 1, 34, 0.8, 0.8, 0, 16.2, ANGLES)
    with pytest.raises(ValueError, match="no valid volume"):
        LeapProjector(leapct)


def test_pickling_points_to_the_state_dict():
    with pytest.raises(TypeError, match="state_dict"):
        pickle.dumps(LeapProjector(leap_model("fan")))


def test_a_leaptorch_projector_is_unwrapped():
    module = pytest.importorskip("leaptorch", reason="LEAP is not installed").Projector()
    module.leapct.copy_parameters(leap_model("fan"))
    A = as_projector(module)
    x = torch.rand(A.grid.shape)
    assert relative_error(A(x), call_directly(module.leapct, x)) < 1e-5
