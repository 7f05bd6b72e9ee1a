"""GLS from furax's operators, given the true noise. Flagged samples are masked on both sides."""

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
signal, theta, phi = data["signal"], data["theta"], data["phi"]
began = time.perf_counter()
n, n_pixels = len(signal), 12 * case["nside"] ** 2
pixels = jnp.asarray(healpy.ang2pix(case["nside"], theta, phi).astype(np.int32))
good = jnp.asarray(~data["flag"] if case["flagged"] else np.ones(n), dtype=float)
response = [good, *(good * f(2 * data["psi"]) for f in (jnp.cos, jnp.sin) if job.polarised)]

frequency = np.fft.rfftfreq(8 * lags, 1 / case["rate_hz"])
weight = frequency ** case["slope"] / (frequency ** case["slope"] + case["knee_hz"] ** case["slope"])
taper = np.convolve(*[np.hanning(lags)] * 2)[lags - 1 :]
kernel = np.fft.irfft(weight)[:lags] * taper / taper[0]
samples = jax.ShapeDtypeStruct((n,), jnp.float64)
blocks = sum(
    jnp.zeros((n_pixels, len(response), len(response))).at[pixels, i, j].add(a * b)
    for i, a in enumerate(response)
    for j, b in enumerate(response)
)
inverse = jnp.linalg.pinv(blocks, hermitian=True)


@jax.jit
def solve(signal, pixels, response, inverse):
    index = furax.IndexOperator(pixels, in_structure=jax.ShapeDtypeStruct((n_pixels,), jnp.float64))
    pointing = furax.BlockRowOperator([furax.DiagonalOperator(r, in_structure=samples) @ index for r in response])
    noise = furax.SymmetricBandToeplitzOperator(jnp.asarray(kernel), in_structure=samples)
    given = pointing.T(noise(signal * response[0]))
    shape, tag = jax.eval_shape(lambda: given), lineax.positive_semidefinite_tag
    normal = lineax.FunctionLinearOperator(lambda x: pointing.T(noise(pointing(x))), shape, tag)
    binning = lineax.FunctionLinearOperator(lambda x: list(jnp.einsum("pij,jp->ip", inverse, jnp.stack(x))), shape, tag)
    solver = lineax.CG(0, 0, max_steps=job.settings["iterations"], stabilise_every=None)
    return lineax.linear_solve(normal, given, solver, options={"preconditioner": binning}, throw=False).value


maps = np.array(solve(jnp.asarray(signal / case["white_rms"]), pixels, response, inverse)) * case["white_rms"]
job.finish(np.where(blocks[:, 0, 0] > 0, maps, np.nan), job.settings["iterations"], began)
