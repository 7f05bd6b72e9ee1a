"""The proving ground: default runs on observations with a known truth, and the verdict on each."""
