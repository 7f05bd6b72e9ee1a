"""What the committed numbers must show. `.ci/run` checks that the workflow still produces them."""

import numpy as np
import pandas as pd
import pytest
from support import ROOT


def table(name):
    return pd.read_csv(ROOT / "figures" / f"{name}.csv")


# From an independent dense implementation: the values for the fence and poles scans, and half of
# their last digit. Its ensembles had 100 to 200 realisations, so their errors are up to 1.4 x ours.
REFERENCE = {
    "eta_T at iteration 2": (1e-2, 1e-2, 5e-3),
    "eta_T at iteration 3": (7e-4, 3e-4, 5e-5),
    "eta_T at iteration 5": (0, 0, 1e-7),
    "eta_N at iteration 1, S/N 0.2": (4e-5, 4e-5, 5e-6),
    "eta_N at iteration 1, S/N 1": (1e-4, 9e-5, 2e-5),
    "eta_N at iteration 1, S/N 5": (7e-3, 6e-3, 5e-4),
    "largest N0/N_true, zero start, S/N 1": (1.03, 1.03, 0.005),
    "largest N0/N_true, zero start, S/N 5": (1.8, 1.7, 0.05),
    "lowest band's N0/N_true, raw start, S/N 5": (0.54, 0.45, 0.005),
    "N/N_true above the knee, joint": (0.991, 0.991, 5e-4),
    "N/N_true above the knee, marginal": (0.998, None, 5e-4),
    "N/N_true above the knee, reml": (1.000, 0.999, 5e-4),
    "chi2/dof of the map's error, joint": (1.04, 1.04, 0.005),
    "chi2/dof of the map's error, reml": (1.00, 1.00, 0.005),
    "diag C_eff / diag C_N": (1.003, 1.003, 5e-4),
    "tr(C_N correction)": (0.31, 0.15, 0.005),
    "mean squared error of the map": (0.00215, 0.00258, 5e-6),
}


@pytest.mark.parametrize("quantity", REFERENCE)
def test_against_an_independent_implementation(quantity):
    *values, rounding = REFERENCE[quantity]
    rows = table("summary").query("quantity == @quantity")
    for row, value in zip(rows.itertuples(), values, strict=True):
        assert value is None or abs(row.value - value) < rounding + 2 * np.sqrt(3) * row.value_error


def test_calibration_errors_are_honest_and_its_scatter_no_worse_than_the_segment_methods():
    ours, theirs = (table("dipole_calibration").query(f"method == '{m}'").reset_index() for m in ("gls", "segments"))
    assert np.all(np.abs(ours.pull_rms - 1) < 0.1)
    assert np.all(np.abs(ours.bias) < 3 * ours.bias_error)
    assert np.all(ours.scatter < theirs.scatter + theirs.scatter_error)
    plain = ours.query("galaxy == 0 and slope == 1")
    np.testing.assert_allclose(plain.scatter, [0.0022, 0.0036], rtol=0.12)
    np.testing.assert_allclose(
        theirs.query("galaxy == 0").quoted_sigma.iloc[[0, 1, 3]], [0.0016, 0.0018, 0.0020], atol=1e-4
    )


def test_bandpower_pulls_have_mean_0_and_rms_1():
    found = table("bandpowers")
    assert np.all(np.abs(found.pull_mean) < 3 * found.pull_mean_error)
    assert np.all(np.abs(found.pull_rms - 1) < 3 * found.pull_rms_error)


def test_fitting_both_spectra_together_is_unbiased_where_the_periodogram_is_not():
    found = table("joint_spectra").assign(pull=lambda t: (t.d_ell_over_input - 1) / t.d_ell_over_input_error)
    assert np.all(np.abs(found.query("noise_estimate == 'fitted together'").pull) < 3)
    assert found.query("noise_estimate == 'periodogram'").pull.min() < -3


def test_the_faulty_camera_is_right_only_when_its_faults_are_fitted():
    found = table("faulty_camera").set_index("case")
    assert found.all(axis=1).tolist() == found.any(axis=1).tolist() == [False, True, True]
