# The rest of the formalism, and the experiments that test the claims.


rule formalism:
    """Derivatives, integrals and identities against independent numerics."""
    output:
        "results/formalism.npz",
    log:
        "logs/formalism.log",
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=1000,
        runtime=10,
    params:
        call=call(posterior.check_formalism),
    script:
        "../scripts/compute.py"


rule gibbs:
    """Samples of the exact posterior."""
    input:
        simulated=f"results/simulation/{FIRST_SCAN}.npz",
    output:
        "results/gibbs.npz",
    log:
        "logs/gibbs.log",
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=1000,
        runtime=10,
    params:
        call=call(posterior.sample),
    script:
        "../scripts/compute.py"


rule sweep_bands:
    """The joint estimate against n_alpha."""
    input:
        simulated="results/simulation/{scan}.npz",
    output:
        "results/sweep/{scan}.npz",
    log:
        "logs/sweep/{scan}.log",
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=2000,
        runtime=10,
    params:
        call=call(sweeps.sweep_bands),
    script:
        "../scripts/compute.py"


rule sweep_hits:
    """Bias and coverage against hits a pixel."""
    output:
        "results/hits.npz",
    log:
        "logs/hits.log",
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=1000,
        runtime=10,
    params:
        call=call(sweeps.sweep_hits),
    script:
        "../scripts/compute.py"


rule bandpowers:
    """Bandpowers and Wiener maps of an ensemble of cut skies."""
    output:
        "results/bandpowers.npz",
    log:
        "logs/bandpowers.log",
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=1000,
        runtime=10,
    params:
        call=call(spectra.recover_bandpowers),
    script:
        "../scripts/compute.py"


rule joint_spectra:
    """C_l under each noise estimate, and fitted together with the noise."""
    output:
        "results/spectra/{hits_per_pixel}.npz",
    log:
        "logs/spectra/{hits_per_pixel}.log",
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=1000,
        runtime=10,
    params:
        call=call(spectra.compare_noise_estimates),
    script:
        "../scripts/compute.py"


rule camera:
    """A faulty camera, with and without its instrument fitted."""
    output:
        "results/camera.npz",
    log:
        "logs/camera.log",
    priority: 1
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=1000,
        runtime=10,
    params:
        call=call(camera.map_camera),
    script:
        "../scripts/compute.py"
