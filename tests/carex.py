"""The Riccati examples in SciPy's installed tests, which hold the CAREX and DAREX collections, with exact answers."""

import ast
from decimal import Decimal, localcontext
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

import lowrank_lyap as ll


class Example(NamedTuple):
    name: str
    discrete: bool
    A: np.ndarray
    B: np.ndarray
    Q: np.ndarray
    R: np.ndarray
    E: np.ndarray | None = None
    S: np.ndarray | None = None

    def ours(self, **options):
        solve = ll.solve_discrete_riccati if self.discrete else ll.solve_riccati
        return solve(ll.System(self.A, self.E), self.B, Q=self.Q, R=self.R, S=self.S, **options)

    def scipys(self):
        return (la.solve_discrete_are if self.discrete else la.solve_continuous_are)(*self[2:])

    def polished(self, X, steps=12):
        """Newton's method from `X`, with residuals of 60 digits, or of the widest type for a large example."""
        with localcontext(prec=60):
            return self._polished(X, steps)

    def _polished(self, X, steps):
        wide = np.vectorize(Decimal, otypes=[object]) if len(X) <= 64 else lambda M: M.astype(np.longdouble)
        E, S = np.eye(len(X)) if self.E is None else self.E, 0 * self.B if self.S is None else self.S
        a, b, q, r, e, s, x = (wide(M.astype(float)) for M in (self.A, self.B, self.Q, self.R, E, S, (X + X.T) / 2))
        for _ in range(steps):
            f, h = (a.T @ x @ b + s, r + b.T @ x @ b) if self.discrete else (e.T @ x @ b + s, r)
            K = np.linalg.solve(h.astype(float), f.T.astype(float))
            k, loop = wide(K), np.linalg.solve(E.T, (self.A - self.B @ K).T)
            drift = a.T @ x @ a - e.T @ x @ e if self.discrete else a.T @ x @ e + e.T @ x @ a
            residual = (drift + q - f @ k - k.T @ f.T + k.T @ h @ k).astype(float)
            loop, (units, _) = la.matrix_balance(loop, permute=False, separate=True)
            source = np.linalg.solve(E.T, np.linalg.solve(E.T, residual).T) / np.outer(units, units)
            step = (
                la.solve_discrete_lyapunov(loop, source)
                if self.discrete
                else la.solve_continuous_lyapunov(loop, -source)
            )
            step = (step + step.T) / 2 * np.outer(units, units)
            x = x + wide(step)
            if np.linalg.norm(step) <= 1e-13 * np.linalg.norm(X):
                break
        return x.astype(float)


def _cases(owner, names):
    """The list that a class or a function of that file calls ``cases``."""
    for statement in owner.body:
        exec(ast.unparse(statement), names)
        if "cases" in names:
            return names["cases"]
    return []


def examples():
    """All of them; none if SciPy was installed without its tests. Importing those would need its test markers."""
    path = Path(la.__file__).parent / "tests" / "test_solvers.py"
    if not path.exists():
        return []
    nodes = {getattr(node, "name", ""): node for node in ast.parse(path.read_text(encoding="utf-8")).body}
    names = {
        "np": np,
        "block_diag": la.block_diag,
        "_load_data": lambda name: dict(np.load(path.parent / "data" / name)),
    }
    owners = {
        "care": "TestSolveContinuousAre",
        "dare": "TestSolveDiscreteAre",
        "generalized-care": "test_solve_generalized_continuous_are",
        "generalized-dare": "test_solve_generalized_discrete_are",
    }
    return [
        Example(f"{name}-{index}", name.endswith("dare"), *(M if M is None else np.atleast_2d(M) for M in case[:-1]))
        for name, owner in owners.items()
        for index, case in enumerate(_cases(nodes[owner], dict(names)))
    ]
