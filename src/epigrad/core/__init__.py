"""Models, their flows and inputs, and the calls into Diffrax."""
