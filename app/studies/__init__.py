"""Seeded Monte Carlo sweeps through the simulator and the estimators."""
