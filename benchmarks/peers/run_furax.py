"""GLS from furax's operators, given the true noise. Each flagged sample is a free parameter."""

import time

import furax
import healpy
import jax
import jax.numpy as jnp
import job
import lineax
import numpy as np

jax.config.update("jax_enable_x64", True)
case, data, lags = job.case, job.data, job.settings["lags"]
signal, theta, phi = job.signal(), data["theta"], data["phi"]
began = time.perf_counter()
n, n_sky = len(signal), 12 * case["nside"] ** 2
bad = data["flag"] if case["flagged"] else np.zeros(n, dtype=bool)
n_pixels, pixels = n_sky + int(bad.sum()), healpy.ang2pix(case["nside"], theta, phi).astype(np.int32)
pixels[bad] = np.arange(n_sky, n_pixels)
signal[bad] = 0
response = [jnp.ones(n), *(~bad * f(2 * data["psi"]) for f in (jnp.cos, jnp.sin) if job.polarised)]

frequency = np.fft.rfftfreq(8 * lags, 1 / case["rate_hz"])
weight = frequency ** case["slope"] / (frequency ** case["slope"] + case["knee_hz"] ** case["slope"])
taper = np.convolve(*[np.hanning(lags)] * 2)[lags - 1 :]
kernel = np.fft.irfft(weight)[:lags] * taper / taper[0]
kernel[0] = -2 * kernel[1:].sum()  # the taper would give the mean a weight
samples = jax.ShapeDtypeStruct((n,), jnp.float64)
blocks = sum(
    jnp.zeros((n_sky, len(response), len(response))).at[pixels, i, j].add(a * b, mode="drop")
    for i, a in enumerate(response)
    for j, b in enumerate(response)
)
inverse = jnp.linalg.pinv(blocks, hermitian=True)


@jax.jit
def solve(signal, pixels, response, inverse):
    index = furax.IndexOperator(pixels, in_structure=jax.ShapeDtypeStruct((n_pixels,), jnp.float64))
    pointing = furax.BlockRowOperator([furax.DiagonalOperator(r, in_structure=samples) @ index for r in response])
    noise = furax.SymmetricBandToeplitzOperator(jnp.asarray(kernel), in_structure=samples)
    given = pointing.T(noise(signal))
    shape, tag = jax.eval_shape(lambda: given), lineax.positive_semidefinite_tag
    normal = lineax.FunctionLinearOperator(lambda x: pointing.T(noise(pointing(x))), shape, tag)

    def by_pixel(x):
        x = jnp.stack(x)
        return list(x.at[:, :n_sky].set(jnp.einsum("pij,jp->ip", inverse, x[:, :n_sky])))

    binning = lineax.FunctionLinearOperator(by_pixel, shape, tag)
    solver = lineax.CG(0, 0, max_steps=job.settings["iterations"], stabilise_every=None)
    return lineax.linear_solve(normal, given, solver, options={"preconditioner": binning}, throw=False).value


maps = np.array(solve(jnp.asarray(signal / case["white_rms"]), pixels, response, inverse)) * case["white_rms"]
job.finish(np.where(blocks[:, 0, 0] > 0, maps[:, :n_sky], np.nan), job.settings["iterations"], began)
