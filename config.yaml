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
