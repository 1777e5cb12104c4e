"""No estimator's answer changes by accident."""

import json

import pandas as pd
import pytest
from answers import CASES, FILE, answer


@pytest.mark.parametrize("name", CASES)
def test_the_recorded_answer_is_unchanged(name):
    recorded = json.loads(FILE.read_text())[name]
    pd.testing.assert_frame_equal(pd.DataFrame(answer(name)), pd.DataFrame(recorded), rtol=1e-4, atol=1e-5)
