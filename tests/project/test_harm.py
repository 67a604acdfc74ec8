import harm


def test_the_defaults_seldom_lose_to_a_smoothed_fbp_and_never_by_much():
    once, patch, _ = harm.ratios(seed=11, trials=100).T
    assert (once > harm.HARM["one pass"]).mean() <= 0.04
    assert once.max() <= 1.8
    assert (patch > harm.HARM["patch"]).mean() <= 0.04
    assert patch.max() <= 3
