"""Refusing a system that has no Gramian."""

import numpy as np

from lowrank_lyap.errors import ConvergenceError, UnstableSystemError
from lowrank_lyap.model import Dynamics, Verdict
from lowrank_lyap.pencil import Pencil, is_negative, least_pole, sign_hint
from lowrank_lyap.projection import Decay, Rate, check_decay


def require_stable(system: Dynamics, eigenvalues: np.ndarray | None = None) -> None:
    """Raise if the mean square was found, or seems, to grow. `eigenvalues` are those of the pencil, if known."""
    # Rounding moves eigenvalues that are ill-conditioned in these units to the right, so only negative ones decide.
    is_plain = eigenvalues is not None and is_negative(2 * float(eigenvalues.real.max()), system.pencil)
    decay = Decay(Verdict.STABLE) if is_plain and not len(system.noise) else check_decay(system)
    if decay.rate and decay.verdict is Verdict.UNSTABLE:
        raise _unstable(decay.rate, decay.rate.ritz.pencil)
    if decay.rate and decay.seems_to_grow:
        raise ConvergenceError(
            f"The system seems to be unstable, with a mean-square rate near {decay.rate.value:.2g}, but that rate is "
            "too ill-conditioned to be sure, as under strong convection. If it is stable, its solution is too large "
            "for double precision. A finite horizon needs no stability: see solve_differential."
        )
    system.known.verdict = decay.verdict


def _unstable(rate: Rate, pencil: Pencil) -> UnstableSystemError:
    if is_negative(rate.drift, pencil):
        cause = f"Without noise the rate is {rate.drift:.4g}: stability(system).critical_scale tells how much it bears."
    elif rate.drift < least_pole(pencil):
        cause = "An eigenvalue is 0 or imaginary up to rounding, as when no boundary is held fixed."
    else:
        cause = sign_hint(pencil)
    verb = "grows at" if rate.value > 0 else "has"
    return UnstableSystemError(
        f"The system is not stable: its mean square {verb} the rate {rate.value:.4g}, so the equation has no "
        f"semidefinite solution. {cause} A finite horizon needs no stability: see solve_differential.",
        rate.value,
    )
