"""The model d = X b + n: the layout of the samples, the design X and the noise N."""
