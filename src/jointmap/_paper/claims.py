"""Each checkable claim of the paper, what we measure for it, and its criterion."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from .figures.common import Rows
from .mock import Results, mean_and_error, rms_and_error
from .tables import first_ratio, noise_bias
from .verdict import Claim, Measured

_PROMPT_ITERATIONS = 20


def _pooled(parts: list[Any]) -> Measured:
    return mean_and_error(np.concatenate(parts))


def _power_law_slope(x: Any, samples: Any) -> Measured:
    """Of the mean against x, over the points where most realisations survived."""
    kept = np.isfinite(samples).mean(axis=1) > 0.7
    if kept.sum() < 2:
        return np.nan, 0.0
    means, errors = np.array([mean_and_error(row[np.isfinite(row)]) for row in samples[kept]]).T
    lever = np.log(x[kept]) - np.log(x[kept]).mean()
    return lever @ np.log(means) / (lever @ lever), np.linalg.norm(lever * errors / means) / (lever @ lever)


def _conclusions(joint: list[Results], marginal: list[Results], sweeps: list[Results]) -> Iterator[Claim]:
    fiducial, high = int(joint[0]["fiducial"]), int(np.argmax(joint[0]["signal_to_noise"]))
    sweep = sweeps[0]
    yield Claim(
        "conclusion 1",
        "Correlated noise has to be estimated and allowed for",
        "essential",
        "chi2/dof of the binned map under white-noise errors",
        _pooled([j["raw_chi2"][fiducial] for j in joint]),
        low=1.2,
    )
    yield Claim(
        "conclusion 2",
        "The iteration finds the maximum of the joint posterior",
        "0",
        "largest gradient at the fixed point, in sigma",
        (np.round(max(m["gradient_sigma"].max() for m in marginal), 4), 0),
        high=0.01,
    )
    yield Claim(
        "conclusion 3",
        "The correction to C_N is inversely proportional to the band width",
        "-1",
        f"slope of tr(C_N correction) against n_alpha, {sweep['scan']} scan",
        _power_law_slope(sweep["linear_dof"], sweep["trace"][1]),
        -1.2,
        -0.8,
    )
    yield Claim(
        "conclusion 3",
        "The correction to C_N is proportional to the number of pixels",
        "1",
        f"slope of tr(C_N correction) against N_pix, {sweep['scan']} scan",
        _power_law_slope(sweep["n_pixels"], sweep["trace_by_pixels"]),
        0.8,
        1.2,
    )
    differences = np.concatenate([np.sqrt(np.mean(m["map_difference"] ** 2, axis=1)) for m in marginal])
    yield Claim(
        "conclusion 4",
        "With wide bands the marginal and joint maps are equivalent",
        "0",
        "rms difference of the maps, in sigma",
        rms_and_error(differences),
        high=0.05,
    )
    worst = np.max([j[key][:, :, 0].mean(axis=1) for j in joint for key in ("eta_map", "eta_noise")], axis=(0, 1))
    needed = 1 + np.argmax(np.append(worst < 0.03**2, True))
    yield Claim(
        "conclusion 5",
        "It converges to a few per cent in 4-6 iterations, for S/N 0.2-5",
        "4-6",
        "iterations until mean eta_T and eta_N are below 0.03^2, worst scan and S/N",
        (needed, 0),
        high=6,
    )
    yield Claim(
        "conclusion 6",
        "The joint noise estimate is unbiased",
        "1",
        "N/N_true above the knee",
        _pooled([noise_bias(m)[:, 0] for m in marginal]),
        1,
        1,
    )
    yield Claim(
        "conclusion 6",
        "The periodogram of the data is biased at high S/N",
        "biased high",
        "largest N0/N_true, highest S/N",
        _pooled([first_ratio(j, high, 0) for j in joint]),
        low=1.2,
    )
    yield Claim(
        "conclusion 6",
        "The raw-map noise estimate is biased at high S/N",
        "biased low",
        "lowest band's N0/N_true, highest S/N",
        _pooled([first_ratio(j, high, 1, 0) for j in joint]),
        high=0.9,
    )
    yield Claim(
        "conclusion 7",
        "At S/N 1 the banded periodogram is a good noise estimate",
        "about 1",
        "largest N0/N_true, fiducial S/N",
        _pooled([first_ratio(j, fiducial, 0) for j in joint]),
        0.95,
        1.05,
    )


def _section_2(
    marginal: list[Results], gibbs: Results, circle: Results, checks: dict[str, float], sweeps: list[Results]
) -> Iterator[Claim]:
    run = marginal[0]
    predicted = 1 - float(run["two_pixels_over_n"])
    yield Claim(
        "section 2.2",
        "The Wiener map's posterior covariance is C_T (C_T + C_N)^-1 C_T",
        "0",
        "relative difference from the exact posterior",
        (checks["Wiener covariance, as printed"], 0),
        high=1e-6,
    )
    yield Claim(
        "section 2.3",
        "The joint posterior has a maximum",
        "0",
        f"share of runs in which a band collapses, no floor, worst scan, n_alpha = {sweeps[0]['linear_dof'][0]}",
        max(mean_and_error(s["collapsed"][0, 0]) for s in sweeps),
        high=0,
    )
    yield Claim(
        "section 2.3",
        "C_eff^-1 is (1 - 2 N_pix/n) C_N^-1",
        f"{predicted:.2f}",
        f"mean ratio of their diagonals, {run['scan']} scan",
        mean_and_error(run["weight_ratio"]),
        predicted - 0.1,
        predicted + 0.1,
    )
    yield Claim(
        "section 2.3",
        "Scan-synchronous noise is degenerate with the sky",
        "1",
        "share of a synchronous signal that enters the map",
        (np.round(circle["absorbed"].mean(), 4), 0),
        low=0.95,
    )
    yield Claim(
        "section 2.4",
        "The marginal maximum at nu is the joint one at nu - 1",
        "0",
        "marginal gradient at that joint maximum, relative",
        (np.round(checks["marginal maximum is the joint one at nu - 1"], 8), 0),
        high=1e-6,
    )
    for hits, ratios in zip(gibbs["hits"], gibbs["variance_over_c_eff"], strict=True):
        yield Claim(
            "section 2.4",
            f"The marginal posterior is nearly Gaussian with covariance C_eff ({hits:.0f} hits a pixel)",
            "1",
            "Gibbs variance over C_eff",
            mean_and_error(ratios),
            0.95,
            1.05,
            first_criterion="from 0.98 to 1.02",
        )


def _section_3(joint: list[Results], marginal: list[Results], sweeps: list[Results], hits: Results) -> Iterator[Claim]:
    fiducial = int(joint[0]["fiducial"])
    for sweep in sweeps:
        sound = np.mean(sweep["iterations"][0] <= _PROMPT_ITERATIONS, axis=1) >= 0.9
        from_here_up = np.logical_and.accumulate(sound[::-1])[::-1]
        threshold = sweep["linear_dof"][from_here_up].min() if from_here_up.any() else np.inf
        yield Claim(
            "section 3",
            f"Convergence needs n_alpha above a threshold ({sweep['scan']} scan)",
            "200-500",
            f"n_alpha from which 90% of runs converge within {_PROMPT_ITERATIONS} iterations, with the paper's bands",
            (threshold, 0),
            200,
            500,
        )
    yield Claim(
        "section 3",
        "At that n_alpha, the correction raises C_N by 50-100%",
        "50-100",
        "growth of the pixel variances, per cent",
        _pooled([100 * (m["growth"][:, 0].mean(axis=1) - 1) for m in marginal]),
        50,
        100,
    )
    yield Claim(
        "section 3",
        "The raw-map start is biased at low frequency, at low S/N too",
        "biased low",
        "lowest band's N0/N_true, fiducial S/N",
        _pooled([first_ratio(j, fiducial, 1, 0) for j in joint]),
        high=0.9,
    )
    gap = max(np.abs(np.log(j["final_level"][:, :, 0] / j["final_level"][:, :, 1])).max() for j in joint)
    yield Claim(
        "section 3",
        "Both starts reach the same fixed point",
        "0",
        "largest difference of ln N after the last iteration",
        (np.round(gap, 4), 0),
        high=0.01,
    )
    yield Claim(
        "section 3",
        "The joint noise estimate is unbiased with few hits a pixel too",
        "1",
        f"N/N_true above the knee, {hits['cases'][0, 0]:.0f} hits a pixel",
        mean_and_error(hits["ratio"][0, :, list(hits["estimators"]).index("joint")]),
        1,
        1,
    )


def _section_4_and_appendix(dipole: Results, circle: Results, checks: dict[str, float]) -> Iterator[Claim]:
    methods = list(dipole["methods"])
    error = {name: dipole["gain"][..., m] - 1 for m, name in enumerate(methods)}
    pulls = {name: (error[name] / dipole["gain_sigma"][..., m]).ravel() for m, name in enumerate(methods)}
    scale = np.sqrt(np.mean(error["gls"] ** 2, axis=-1, keepdims=True))

    def excess_variance(name: str) -> Measured:
        return mean_and_error((100 * (error[name] ** 2 - error["gls"] ** 2) / scale**2).ravel())

    yield Claim(
        "section 4",
        "Fitting the gain with the noise spectrum gives a correct error",
        "1",
        "rms of the pulls, all cases",
        rms_and_error(pulls["gls"]),
        0.95,
        1.05,
    )
    yield Claim(
        "section 4",
        "That is superior to offsets and drifts: in its error bar",
        "superior",
        "rms of the segment method's pulls, all cases",
        rms_and_error(pulls["segments"]),
        low=1.2,
    )
    yield Claim(
        "section 4",
        "That is superior to offsets and drifts: in its scatter",
        "superior",
        "the segment method's extra variance, per cent, all cases",
        excess_variance("segments"),
        low=0,
        first_criterion="at least 10",
    )
    yield Claim(
        "section 4",
        "Interpolating across the dipole's spike makes iteration superfluous",
        "0",
        "the shortcut's extra variance, per cent, all cases",
        excess_variance("interpolate"),
        high=5,
    )
    yield Claim(
        "section 4",
        "Masked rows and columns can be ignored (read as those of N^-1; for N it holds)",
        "0",
        "relative difference from the exact estimate",
        (checks["mask struck from the inverse of N"], 0),
        high=1e-6,
    )
    mismatch = np.abs(circle["numerical"] - circle["analytic"]).max() / circle["analytic"].max()
    yield Claim(
        "appendix",
        "The pointing transform has the stated form, with peaks of (n_s T_s)^2",
        "0",
        "largest difference from the numerical transform, over the peak",
        (np.round(mismatch, 9), 0),
        high=1e-6,
    )
    yield Claim(
        "appendix",
        "S/N in a band one harmonic wide equals S/N per beam",
        "1",
        f"their ratio in power, for n_s = {circle['turns']} turns",
        mean_and_error(circle["band_ratio"]),
        0.9,
        1.1,
    )
    yield Claim(
        "appendix",
        "S/N in the harmonic's own mode equals S/N per beam",
        "1",
        "their ratio in power",
        mean_and_error(circle["peak_ratio"]),
        0.9,
        1.1,
    )


def claims(
    joint: list[Results],
    marginal: list[Results],
    sweeps: list[Results],
    hits: Results,
    gibbs: Results,
    circle: Results,
    dipole: Results,
    checked: Results,
) -> Rows:
    checks = dict(zip(checked["check"].tolist(), checked["difference"].tolist(), strict=True))
    found = [
        *_conclusions(joint, marginal, sweeps),
        *_section_2(marginal, gibbs, circle, checks, sweeps),
        *_section_3(joint, marginal, sweeps, hits),
        *_section_4_and_appendix(dipole, circle, checks),
    ]
    return [claim.row() for claim in found]
