"""The figures of the page on the idea, from simulated data."""

import matplotlib.pyplot as plt
import numpy as np
from scipy.special import expit

from kmdstats import kernels, kmd

BLUE, RED, GREY = "#17375e", "#b5441a", "0.7"


def _sample(n=500):
    """The true slope is 1, and the first stage is a parabola."""
    z, v, e = np.random.default_rng(0).standard_normal((3, n))
    z = np.tanh(z / 2) * 3
    x = z**2 + v
    return {"y": x + 0.8 * v + 0.6 * e, "x": x, "z": z}


def _panels(count, **options):
    return plt.subplots(1, count, figsize=(8, 2.9), layout="constrained", **options)[1]


def _residuals(data, slope):
    residuals = data["y"] - slope * data["x"]
    return residuals - residuals.mean()


def _smoothed(z, values, at, bandwidth):
    weights = kernels.Gaussian(bandwidth=bandwidth)(at, z)
    return weights @ values / weights.sum(axis=1)


def residual_means():
    data, at = _sample(), np.linspace(-2.4, 2.4, 80)
    for ax, slope in zip(_panels(3, sharey=True), (0.4, 1.0, 1.6)):
        z, residuals = data["z"], _residuals(data, slope)
        ax.plot(z, residuals, ".", color=GREY, markersize=3)
        ax.plot(at, np.polyval(np.polyfit(z, residuals, 1), at), color=RED, label="line")
        ax.plot(at, _smoothed(z, residuals, at, 0.5), color=BLUE, label="local mean")
        ax.set(title=f"trial slope {slope:g}", xlabel="instrument z")
    ax.figure.axes[0].set_ylabel("residual")
    ax.figure.axes[1].legend(frameon=False, loc="upper center", ncols=2, fontsize=8)


def kernel_and_objective():
    data, (left, right) = _sample(), _panels(2)
    distances, slopes = np.linspace(0, 3, 100), np.linspace(0.4, 1.6, 60)
    left.plot(distances, kernels.Gaussian(bandwidth=1)([0], distances)[0], color=BLUE)
    left.set(xlabel="distance between two rows, in bandwidths", ylabel="weight of the pair")
    gram = kernels.Gaussian(bandwidth=1.3)(data["z"], data["z"]) / len(data["z"]) ** 2
    right.plot(slopes, [(r := _residuals(data, b)) @ gram @ r for b in slopes], color=BLUE)
    right.axvline(1, color=GREY, linestyle=":")
    right.set(xlabel="trial slope (the truth is 1)", ylabel="Q")


def same_number_tests():
    data = _sample()
    wrong = data | {"y": data["y"] + 0.5 * np.sin(2 * data["z"])}
    for ax, own, title in zip(_panels(2), (data, wrong), ("A true model", "z also moves y")):
        kmd("y ~ x | z", own).fit().spec_test("bootstrap").plot(ax=ax)
        ax.set_title(title)


def complier_weights():
    z, (left, right) = np.linspace(-2, 2, 400), _panels(2)
    share = 0.1 + 0.4 * expit(8 * (z + 1.5)) + 0.4 * expit(8 * (z - 0.2))
    left.plot(z, share, color=BLUE)
    left.set(xlabel="instrument z", ylabel="share treated", ylim=(0, 1))
    smoothed = kernels.Gaussian(bandwidth=1.2)(z, z) @ (share - share.mean())
    for name, instrument, color in [("2SLS", z, RED), ("KMD", smoothed, BLUE)]:
        above = np.cumsum((instrument - instrument.mean())[::-1])[::-1]
        weights = above * np.gradient(share, z)
        right.plot(z, weights / weights.sum() / (z[1] - z[0]), color=color, label=name)
    right.set(xlabel="z at which a person takes the treatment", ylabel="weight of their effect")
    right.legend(frameon=False)
