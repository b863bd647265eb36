import pytest

import jaxbsde as jb
from tests.problems import SMOOTH

MERTON = jb.examples.get("merton").problem


def test_new_values_go_where_the_old_ones_are():
    changed = SMOOTH.with_values(a=2, horizon=3.0, intensity=[1, 2])
    assert changed.params == dict(a=2.0, b=0.7) and isinstance(changed.params["a"], float)
    assert changed.horizon == 3 and changed.intensity.tolist() == [1, 2]
    assert SMOOTH.params["a"] == 0.5
    changed = MERTON.with_values(intensity=2.0)
    assert changed.intensity(changed.params) == 2
    assert jb.BSDE(None, horizon=1, params=(1, 2)).with_values(horizon=2).params == (1, 2)


@pytest.mark.parametrize("name", ["vol", "intensity", "terminal"])
def test_a_name_without_a_number_is_refused(name):
    with pytest.raises(ValueError, match=f"`{name}`.*sigma"):
        jb.examples.get("asian").problem.with_values(**{name: 0.4})
