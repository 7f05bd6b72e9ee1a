# Every scientific choice of the workflow. A change reruns the stages that use it, and no others.
# Frequencies are in cycles a sample, and white noise has unit variance, unless a key says otherwise.

# The mock scans of Section 3. Tests that need only one use the first.
scans: [fence, poles]

experiment:
  seed: 1
  samples: 56000
  # Pixels along a side. The beam takes one sample a pixel, so a sweep, T_s, lasts this many samples.
  side: 10
  realisations: 200
  # The noise spectrum is 1 + (omega_knee / omega)^slope, and this is omega_knee T_s.
  knee_omega_ts: 0.5
  slope: 1.0
  # The estimators below treat the data as periodic, as the paper does. False shows what that costs.
  periodic: true

bands:
  # n_alpha above the knee, in real degrees of freedom: two for each complex mode.
  linear_dof: 300
  # Narrower bands are merged. Without a floor the map can fit a band exactly, and it collapses.
  floor_dof: 40
  # Bands below the knee, before merging. Null takes the paper's N_< = k_knee ln(n_alpha) / n_alpha.
  logarithmic: null

estimation:
  # The sky's rms over the white-noise rms of a co-added pixel. The highest is the "S/N 5" of the figures.
  signal_to_noise: [0.2, 1, 5]
  # One of those: the "S/N 1" of the figures, and the one used by the later stages.
  fiducial_signal_to_noise: 1
  # The noise prior is N_alpha^-nu.
  prior_nu: 1
  # The spectra are drawn after plotted_iteration, and convergence is followed for all iterations.
  plotted_iteration: 5
  iterations: 7

# The appendix's great-circle scan, with white noise.
circle:
  seed: 2
  pixels: 64
  turns: 10
  realisations: 200

# Section 4: a spinning scan of a dipole of unit amplitude, with non-periodic noise.
dipole:
  seed: 3
  samples: 32768
  spin_samples: 200
  white_rms: 0.2
  # The length of the traditional method's segments.
  segment_spins: 2
  # The Galaxy covers this share of the circle, peaks at this many dipoles, and is masked.
  galaxy_share: 0.15
  galaxy_peak: 10
  realisations: 300

# Each pair of these is one ensemble. Knees are in units of the spin rate.
dipole_noise:
  knees: [1, 5]
  slopes: [1, 2]

# The joint estimate as the bands narrow, with and without the floor, and as the map grows.
sweep:
  linear_dof: [20, 50, 100, 200, 300, 500, 1000, 2000]
  sides: [6, 10, 14]
  realisations: 24
  max_iterations: 100
  # A run has converged when eta_T and eta_N are both below this.
  tolerance_eta: 1.0e-6
  # A band has collapsed when it is below this share of its true power, and still moving.
  collapse_ratio: 1.0e-3

# Bias and coverage of the three estimators on a fence scan, against the hits a pixel.
# The bands are given the true shape P_k, and their levels are estimated.
hits:
  seed: 4
  hits: [4, 8, 16, 32, 128]
  # One more case has some of its samples flagged.
  flagged_hits: 8
  flagged_fraction: 0.1
  side: 10
  knee: 0.02
  linear_dof: 200
  floor_dof: 80
  realisations: 200

# The exact posterior, for the first scan and for the `hits` set-up at few_hits.
gibbs:
  seed: 5
  chains: 4
  samples: 1500
  burn_in: 50
  few_hits: 8

# Bandpowers and the Wiener map of a cut HEALPix sky with flat D_l, on a spinning scan.
bandpowers:
  seed: 6
  nside: 6
  bins: [2, 8, 12, 16]
  beam_fwhm_arcmin: 300
  # Pixels nearer than this to the equator are not observed.
  cut_deg: 10
  # Only the first is used.
  hits: [16]
  signal_to_noise: 3
  knee: 0.02
  # The noise bands, above and below the knee.
  linear_bands: 6
  logarithmic_bands: 12
  floor_dof: 40
  realisations: 200

# The same keys, for the bias of C_l under each noise estimate, at each number of hits.
spectra:
  seed: 7
  nside: 3
  bins: [2, 6, 9]
  beam_fwhm_arcmin: 0
  cut_deg: 0
  hits: [4, 64]
  signal_to_noise: 1.5
  knee: 0.02
  linear_bands: 4
  logarithmic_bands: 12
  floor_dof: 100
  realisations: 400

# The picture of docs/camera.md: `jointmap simulate --scan camera`, with side x side detectors.
camera:
  seed: 8
  side: 3
  samples: 12000
  source_peak: 300
  faults: all

# The proving ground of docs/validation.md. `make validate` runs it, and `make` does not.
validation:
  # The draws have the seeds from this one up, and so have TOAST's. Raise it past them for observations never yet run.
  first_seed: 10000
  draws: 300
  # Observations that TOAST simulates, in an environment of its own. Every third is a satellite's.
  toast: 12
  # The folder of real observations. Those that are not in it are skipped, by name. Null leaves them all out.
  data: ../shared/data
  # A default run is too slow past this, for each 200,000 samples or fewer.
  cpu_limit_s: 60
  # [low, high] is uniform in the logarithm. White noise is 1 a sample, and a beam is its full width at half maximum.
  ranges:
    # Relative shares.
    scans: {lissajous: 4, daisy: 3, raster: 2, crossed_rasters: 3, constant_elevation: 3, drift: 1.5, satellite: 2.5}
    # Of all detectors and observations together. Each detector gets at least 600 in each observation.
    samples: [10000, 200000]
    detectors: [1, 300]
    # Of those that have more than one.
    observations: {chance: 0.5, size: [2, 10]}
    rate_hz: [20, 100]
    beam_arcmin: [0.2, 20]
    samples_per_beam: [6, 20]
    # Of the boresight's pattern, and between feeds. Both shrink where the samples could not cover the field.
    width_beams: [6, 25]
    spacing_beams: [0.6, 2]
    # The field turns by this much in each observation.
    rotation_deg: [3, 30]
    # The others get automatic pixels.
    pixel_beams: {chance: 0.75, size: [0.2, 1]}
    # The others are mapped in I alone.
    polarised_share: {chance: 0.2, size: [0.03, 0.3]}
    # One of these, with the chances as relative shares.
    skies:
      blank: {chance: 1, size: [1, 1]}
      faint_source: {chance: 1.5, size: [3, 30]}  # its signal-to-noise ratio under white noise alone
      planet: {chance: 2, size: [30, 3000]}  # its peak
      crowded: {chance: 1.5, size: [1, 100]}  # the highest peak
      gaussian: {chance: 1.5, size: [0.1, 10]}  # rms
      filaments: {chance: 1.5, size: [1, 30]}  # rms
      gradient: {chance: 1, size: [0.3, 30]}  # across the pattern
    # Each of these and of the faults is drawn on its own, where the observation can have it.
    noise:
      knee_hz: {chance: 0.85, size: [0.01, 1]}  # of each detector's own noise, with a slope of 0.8 to 2
      uneven: {chance: 0.5, size: [1.2, 5]}  # the noisiest detector over the quietest
      atmosphere: {chance: 0.65, size: [0.3, 10]}  # its amplitude at 1 Hz, with an f^-8/3 spectrum
      tilts: {chance: 0.6, size: [0.002, 0.03]}  # its change across a beam, as a share of it
      turbulence: {chance: 0.2, size: [0.5, 15]}  # a frozen screen's rms difference across three beams
      readout_groups: {chance: 0.15, size: [0.3, 3]}  # the white level that a group shares
      lines: {chance: 0.2, size: [0.1, 10]}  # amplitude
      heavy_tails: {chance: 0.1, size: [3, 10]}  # the degrees of freedom of Student's t
      cosmic_rays: {chance: 0.15, size: [0.2, 4]}  # in 1,000 samples, of heights from 3 to 300
      weather: {chance: 0.25, size: [1.5, 5]}  # the worst over the best
    faults:
      gains: {chance: 0.5, size: [0.003, 0.3]}  # rms
      drift: {chance: 0.15, size: [0.002, 0.05]}  # amplitude, as a share of the gain
      lag: {chance: 0.2, size: [0.005, 0.3]}  # in crossings of the beam
      time_constants: {chance: 0.2, size: [0.01, 0.4]}  # likewise; each detector's is within 40% of it
      offsets: {chance: 0.2, size: [0.005, 0.3]}  # rms, in beams
      jumps: {chance: 0.15, size: [1, 200]}  # height
      ground: {chance: 0.15, size: [0.05, 20]}  # rms
      ground_changes: {chance: 0.4, size: [0.1, 1]}  # by observation and direction, as a share of it
      plate: {chance: 0.7, size: [0.05, 100]}  # amplitude of the wave plate's lines
      plate_drift: {chance: 0.4, size: [0.002, 0.05]}  # as a share of it
      dead: {chance: 0.15, size: [0.02, 0.2]}  # share of the detectors, chosen again for each observation
      nightly_gains: {chance: 0.3, size: [0.005, 0.15]}  # rms
      transmission: {chance: 0.2, size: [0.03, 0.55]}  # the share of the sky that the worst observation loses
      pointing: {chance: 0.2, size: [0.02, 0.3]}  # rms by observation, in beams
      high_pass: {chance: 0.06, size: [0.005, 0.2]}  # one pole, in Hz
      low_pass: {chance: 0.06, size: [0.3, 0.8]}  # Butterworth's with no delay, over the Nyquist frequency
      crosstalk: {chance: 0.06, size: [0.002, 0.05]}  # from one other feed
      compression: {chance: 0.06, size: [0.002, 0.1]}  # the share that the largest signal loses
      quantisation: {chance: 0.06, size: [0.3, 3]}  # step

# Your own data. Each section runs the command of that name, and its keys are that command's flags.
# Results go to results/datasets/NAME/. With both `calibrate` and `map`, the map uses the gains.
#
# datasets:
#   my field:
#     files: [data/*.fits]
#     columns: {lon: raj2000, lat: decj2000, signal: [Ch0, Ch1]}
#     map: {pixel_size: 1.5}
#     spectrum: {beam_fwhm: 2.7}
#   survey:
#     files: survey/
#     frame: ecliptic
#     calibrate: {mask: mask.fits, gain_interval: 3600}
#     map: {nside: 256, stokes: IQU}
#     ranks: 8    # MPI ranks for the map
#     threads: 2  # for each rank
datasets: {}
