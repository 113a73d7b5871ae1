"""Lyapunov, Stein and Sylvester equations."""
