"""Reduce an SPDE to eight states, and run both models on the same noise."""

import numpy as np

import fem
import lowrank_lyap as ll

space = fem.Space(fem.unit_square(20))
system = ll.heat_system(space, 0.05, noise=ll.ModalNoise([lambda x: x[0], lambda x: np.sin(np.pi * x[1])], 0.7))
heater, sensor = space.load(lambda x: 4 * (x[0] < 0.25)), space.load(lambda x: 2 * (x[1] > 0.5))
model = system.to_model(heater, sensor)
reduction = ll.balanced_truncation(model, order=8)


def outputs(model):
    """The response to u = 1 up to T = 1, an input of norm 1."""
    system, B, C = ll.System.from_model(model), model.B.matrix, model.C.matrix
    start = np.zeros(system.size)
    return ll.sample_paths(system, start, T=1.0, steps=100, samples=50, seed=0, forcing=lambda t: B, output=C)


error = np.abs(outputs(model) - outputs(reduction.model)).mean(axis=0).max()
print(reduction)
print(f"largest mean error in the simulation: {error:.2e}")
