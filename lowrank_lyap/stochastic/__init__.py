"""Moments, stability and Monte Carlo estimates of the stochastic system."""
