import torch
from distributed import Client

from afa_hf.distributed.devices import own_device


def test_the_workers_of_a_machine_share_its_gpus_out(monkeypatch):
    monkeypatch.setattr("torch.accelerator.current_accelerator", lambda **_: torch.device("cuda"))
    monkeypatch.setattr("torch.accelerator.device_count", lambda: 2)
    assert own_device("cuda") == "cuda"
    with Client(n_workers=3, threads_per_worker=1, processes=False, dashboard_address=None) as client:

        def on_each(device):
            calls = (client.submit(own_device, device, workers=[name], pure=False) for name in client.nthreads())
            return sorted(call.result() for call in calls)

        assert on_each(torch.device("cuda")) == ["cuda:0", "cuda:0", "cuda:1"]
        assert on_each("cuda:1") == ["cuda:1"] * 3
        assert on_each("cpu") == ["cpu"] * 3
