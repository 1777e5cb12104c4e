import numpy as np
import pytest

import mpecdemand as md
from mpecdemand.data.rank import require_full_rank
from mpecdemand.runtime.tall import orthonormal, triangle


@pytest.mark.parametrize("shape", [(5, 3), (20_000, 0), (20_000, 1), (8_199, 7), (30_011, 12), (10_000, 140)])
def test_the_factors_are_lapacks_signs_included(shape):
    generator = np.random.default_rng(0)
    values = generator.normal(size=shape) * 10.0 ** generator.integers(-6, 6, shape[1])
    # Dummies of sorted rows are zero throughout most blocks.
    values[: shape[0] // 2, 1:3] = 0
    Q, R = np.linalg.qr(values)
    lengths = np.linalg.norm(values, axis=0)
    np.testing.assert_allclose(orthonormal(values), Q, atol=1e-12)
    np.testing.assert_allclose(triangle(values) / lengths, R / lengths, atol=1e-12)


def test_a_collinear_column_is_named_among_many_rows():
    a, b, c = np.random.default_rng(0).normal(size=(3, 20_000))
    with pytest.raises(md.InputError, match="d is a combination of a, c"):
        require_full_rank("regressors", list("abcd"), np.column_stack([a, b, c, a - 2 * c]))
