"""Learning neither depends on the caller's state of PyTorch, nor changes it."""

import threading

import numpy as np
import pytest
import rays
import torch

import tomodsm
from tomodsm import VectorBeam, reconstruct
from tomodsm.learning import network

ANGLES = np.radians(np.arange(0, 180, 4))


@pytest.mark.filterwarnings("ignore:learning does not win")
@pytest.mark.parametrize("workers", [1, 2])
def test_the_callers_modes_change_nothing(monkeypatch, workers):
    monkeypatch.setattr("tomodsm.learning.training.STEPS", 20)
    data = rays.line_integrals([rays.ball(0.02, (1, 0, 0), 12)], VectorBeam.helix(ANGLES, 0), 12, 32)
    data += np.random.default_rng(0).normal(0, 0.05, data.shape).astype(np.float32)
    usual = reconstruct(data, ANGLES, learn=True, refine=1, workers=workers)
    with torch.inference_mode(), torch.autocast("cpu"):
        np.testing.assert_array_equal(reconstruct(data, ANGLES, learn=True, refine=1, workers=workers), usual)
        assert torch.is_inference_mode_enabled()


def test_overlapping_calls_each_get_their_threads_back():
    before, steps, found = torch.get_num_threads(), [threading.Event() for _ in range(2)], []
    torch.set_num_threads(3)

    def later_call():
        with network.thread_count_restored(), network.isolated():
            steps[0].set()
            steps[1].wait(10)
        found.append(torch.get_num_threads())

    with network.thread_count_restored(), network.isolated():
        (thread := threading.Thread(target=later_call)).start()
        steps[0].wait(10)
    found.append(torch.get_num_threads())
    steps[1].set()
    thread.join()
    torch.set_num_threads(before)
    assert found == [3, 3]


def test_the_user_chooses_the_device(monkeypatch):
    from tomodsm.learning.network import device

    monkeypatch.setenv("TOMODSM_DEVICE", "cpu")
    assert device().type == "cpu"
    monkeypatch.setenv("TOMODSM_DEVICE", "cuda:99")
    with pytest.raises(ValueError, match=r"TOMODSM_DEVICE must be cpu.* got 'cuda:99'"):
        tomodsm.reconstruct(np.ones((8, 16, 32)), np.arange(16) / 5, learn=True)
