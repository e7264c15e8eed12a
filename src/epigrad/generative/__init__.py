"""The statistical model, from parts that combine: signals, streams, delays, likelihoods and processes."""
