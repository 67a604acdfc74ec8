import logging
import types

from tomodsm.pipeline import price


def test_a_long_run_says_once_what_it_will_cost_and_a_short_one_nothing(monkeypatch, caplog):
    clock = types.SimpleNamespace(now=0.0, monotonic=lambda: clock.now)
    monkeypatch.setattr(price, "time", clock)
    caplog.set_level(logging.INFO, "tomodsm.pipeline")
    for slices in (30, 606):
        advance = price.Price(slices, 2e9, 35e9)
        for _ in range(20):
            clock.now += 2
            advance(1)
    assert caplog.messages == ["the slices will take about 20 min more, with up to 2 GB of memory and 35 GB of disk"]
