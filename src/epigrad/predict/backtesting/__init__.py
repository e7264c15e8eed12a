"""The parts of a backtest: where each forecast starts, making them all, and scoring them."""
