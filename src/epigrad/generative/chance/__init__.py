"""A fit in which the epidemic itself moves by chance: its transition, its two filters and its density."""
