"""Models whose parameters sit inside products, blocks and tuples."""

import numpy as np
import pytest
import scipy.sparse as sp
from pymor.models.iosys import LTIModel
from pymor.parameters.functionals import ProjectionParameterFunctional

import lowrank_lyap as ll

BUILDS = {
    "loop": lambda m, p: m.with_(A=m.A - m.B @ (m.B.H * p)),
    "series": lambda m, p: m * m.with_(C=m.C * p),
    "parallel": lambda m, p: m + m.with_(A=m.A * p),
    "pole data": lambda m, p: m.with_(B=m.B * p, ast_pole_data=m.get_ast_spectrum()),
}


@pytest.mark.parametrize("build", BUILDS.values(), ids=BUILDS)
def test_mu_reaches_every_part(build):
    n = 12
    A = sp.diags_array([1.2, -3.0, 0.8], offsets=[-1, 0, 1], shape=(n, n), format="csc")
    model = LTIModel.from_matrices(A, np.linspace(0, 1, n)[:, None], np.cos(np.arange(n))[None])
    expected = ll.balanced_truncation(build(model, 2.0), order=3).hankel_values[:3]
    found = ll.balanced_truncation(build(model, ProjectionParameterFunctional("p")), order=3, mu=[2.0])
    assert found.hankel_values[:3] == pytest.approx(expected, rel=1e-6)
