"""A fit: sampling a joint model, checking the draws, and running them."""
