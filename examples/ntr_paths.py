"""Figures 1 and 2 of Riva Palacio and Leisen: paths of the NTR model's prior.

The paper does not give its sigma and A; here they are 0.5 and 1.
"""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from skcopula.levy import sample_paths

SIGMA = 0.5


def draw_paths(ax, times, paths, title):
    for number, path in enumerate(paths, start=1):
        ax.step(times, path, where="post", label=rf"$\mu_{number}$")
    ax.set(xlabel="$t$", ylabel=r"$\mu(0, t]$", title=title)


def one_process(times, rng):
    figure = Figure(figsize=(7, 4), layout="constrained")
    (paths,) = sample_paths(times, SIGMA, n_groups=1, random_state=rng)
    draw_paths(
        figure.subplots(), times, paths, rf"A stable process, $\sigma$ = {SIGMA}"
    )
    return figure


def dependent_processes(times, rng):
    """At a small theta a large jump has a small partner; at a large one, a like one."""
    figure = Figure(figsize=(7, 7), layout="constrained")
    for ax, theta in zip(figure.subplots(2), (0.3, 3.5), strict=True):
        (paths,) = sample_paths(times, SIGMA, theta=theta, random_state=rng)
        draw_paths(ax, times, paths, rf"Clayton Levy copula, $\theta$ = {theta}")
        ax.legend(frameon=False)
    return figure


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="use a coarse grid")
    parser.add_argument("--output", type=Path, default=Path(), help="for the figures")
    options = parser.parse_args(argv)
    times = np.linspace(0, 1, 100 if options.quick else 2000)
    rng = np.random.default_rng(0)
    options.output.mkdir(parents=True, exist_ok=True)
    for number, draw in enumerate((one_process, dependent_processes), start=1):
        draw(times, rng).savefig(options.output / f"ntr_figure_{number}.png", dpi=110)


if __name__ == "__main__":
    main()
