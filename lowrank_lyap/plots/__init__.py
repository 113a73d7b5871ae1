"""Pictures of solutions and reductions. Each function draws on `ax`, or on new axes, and returns them."""

from lowrank_lyap.plots._bode import plot_bode
from lowrank_lyap.plots._curves import plot_eigenvalues, plot_hankel_values, plot_history, plot_sensor
from lowrank_lyap.plots._fields import plot_field

__all__ = ["plot_bode", "plot_eigenvalues", "plot_field", "plot_hankel_values", "plot_history", "plot_sensor"]
