# A dozen small draws of the proving ground. The folder of outside data is absent on purpose.
validation:
  first_seed: 0
  draws: 12
  toast: 0
  data: absent
  ranges: {samples: [8000, 24000], detectors: [1, 12]}
