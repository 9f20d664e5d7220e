import matplotlib.pyplot as plt

from bayesdyn.core.plotting import style


def test_the_style_ends_with_its_block_but_what_a_backend_sets_in_it_stays():
    with plt.rc_context({"font.size": 17, "interactive": False}):
        with style():
            assert plt.rcParams["font.size"] == 10
            plt.rcParams["interactive"] = True  # as Jupyter's backend does when the first figure loads it
        assert plt.rcParams["font.size"] == 17
        assert plt.rcParams["interactive"]
