# The whole workflow in well under a minute. Its numbers are too noisy to mean much.
experiment: {samples: 4000, side: 6, realisations: 6}
bands: {linear_dof: 200, floor_dof: 60}
circle: {realisations: 6}
dipole: {samples: 4000, realisations: 4}
dipole_noise: {knees: [1], slopes: [1]}
sweep: {linear_dof: [100, 400], sides: [4, 6], realisations: 4}
hits: {hits: [8, 16], side: 6, linear_dof: 100, floor_dof: 60, realisations: 6}
gibbs: {chains: 2, samples: 100, few_hits: 16}
bandpowers: {nside: 3, bins: [2, 5, 8], realisations: 4}
spectra: {hits: [16], realisations: 4}
camera: {side: 2, samples: 8000, source_peak: 10, faults: jumps}
