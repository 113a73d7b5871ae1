"""The checks of the generator in `ordinary` with a forcing and additive noise, each of any size."""

import types

import numpy as np
import scipy.linalg as la

import lowrank_lyap as ll
from tests import forced

TOL, NATURAL = 1e-6, 100
STIFF = 300  # the fastest rate times T, up to which the answer without steps is quick


class Forced:
    """The problem `p`, at times unstable or with weak noise, and what drives it."""

    def __init__(self, p):
        rng = np.random.default_rng([p.seed, 2])
        self.p, self.T = p, p.T * rng.choice([1, 1, 10])
        A, weak = p.A + rng.choice([0, 0, 1.3]) * p.slowest * p.E * (self.T == p.T), rng.choice([1, 1, 1e-5])
        noise = [weak * N for N in p.noise]
        self.natural = ll.System(A, p.E, noise)
        self.system = ll.System(p.given(A * p.second), p.given(p.E), [p.given(N * p.second**0.5) for N in noise])
        start, drive, spread = 10 ** rng.uniform(-4, 4, 3) * (rng.random(3) < [0.6, 1, 0.6])
        self.x0, self.B = start * la.solve(p.E, p.B[:, 0]), spread * p.B
        f, g, turns = drive * p.slowest * p.B[:, -1], drive * p.slowest * p.B[:, 0], rng.uniform(1, 12)
        self.switch, self.is_constant = self.T * 0.4321, rng.random() < 0.6
        self.f = f if self.is_constant else lambda t: f * np.cos(turns * t / self.T) + g * (t < self.switch)
        is_easy = p.size < 25 and abs(la.eigvals(A, p.E)).max() * self.T < STIFF
        self.steps = None if is_easy and rng.random() < 0.5 else int(rng.choice([5, 20, 200]))

    @property
    def arguments(self):
        p, loads = self.p, self.p.left * self.p.second
        f = loads * self.f if self.is_constant else lambda t: loads * self.f(t * p.second)
        additive = p.left[:, None] * self.B * p.second**0.5 if self.B.any() else None
        return {
            "x0": self.x0 / p.right,
            "T": self.T / p.second,
            "steps": self.steps,
            "forcing": f,
            "additive": additive,
        }

    def answer(self):
        """The mean, the covariance, and the sum of the second moments over time."""
        if not self.steps:
            return forced.exact(self.natural, self.x0, self.T, self.f, self.B @ self.B.T, [self.switch])
        means, covariances = forced.recursion(self.natural, self.x0, self.T, self.steps, self.f, self.B @ self.B.T)
        total = sum(covariances[:-1]) + np.transpose(means[:-1]) @ means[:-1]
        return means[-1], covariances[-1], total * self.T / self.steps


def forced_moment(p):
    problem = Forced(p)
    (m, C, _), moment = problem.answer(), ll.second_moment(problem.system, **problem.arguments, method="projected")
    natural = types.SimpleNamespace(
        mean=moment.mean * p.right, Z=moment.Z * p.right[:, None], variance_of=lambda S: moment.variance_of(S * p.right)
    )
    errors = np.array(forced.errors(natural, problem.natural, m, C))
    errors[0] *= min(1, la.norm(m) / (1e-6 * np.sqrt(la.norm(C)) or 1e-300))
    return [*errors / (NATURAL * TOL), p.error(moment.Z, C + np.outer(m, m))[0] / TOL]


def forced_cost(p):
    problem = Forced(p)
    m, C, total = problem.answer()
    cost = ll.functional(problem.system, **problem.arguments, running=p.outputs, terminal=p.C * p.right)
    return [abs(cost / np.vdot(p.C.T @ p.C, total + C + np.outer(m, m)) - 1) / TOL]
