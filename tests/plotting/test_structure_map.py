"""The figure of the structure map shows the file's numbers, and theory where there is one."""

import numpy as np
import pytest

import dkrun
from dkrun.errors import InputError
from tests.systems import configure, custom, finished, formula, mixture
from tests.theory.test_drifts import covariance, demixing, driven, matrices

MAP = {"measure": ["structure_map"], "samples": 5}


def made(folder, model, shape, name="run", **keys):
    config = configure(model, shape, **{"end": 0.002, "output": MAP, "framework": "dk"} | keys)
    finished(config, folder, name).close()
    return folder / f"{name}.h5"


def planes(figure):
    """By each block's title, its maps by their titles, with the axes (x, y)."""
    return {
        part.get_suptitle(): {
            axes.get_title("left"): axes.collections[0].get_array().T
            for axes in part.axes
            if axes.collections
        }
        for part in figure.subfigs
    }


def test_each_pair_has_its_maps_beside_the_theory(tmp_path, figure):
    path = made(tmp_path, driven(2), [9, 7])
    found = planes(figure("structure_map", path))
    assert {"s(k): A with A", "Re s(k): A with B", "g(d): B with B"} <= found.keys()
    with dkrun.open_result(path) as result:
        np.testing.assert_array_equal(
            found["g(d): A with B"]["dk"], result["dk"]["pair_correlation"][0, 1]
        )
    expected = covariance(*matrices(2 * np.pi * np.array([1, -2])))[0, 1].imag / 1000
    assert found["Im s(k): A with B"]["linear theory"][5, 1] == pytest.approx(expected, 1e-5)


def test_species_that_drift_together_have_a_real_theory(tmp_path, figure):
    model = mixture({"drift": [1, 0]}, A={}, B={})
    found = planes(figure("structure_map", made(tmp_path, model, [5, 5])))
    theory = found["Im s(k): A with B"]["linear theory"]
    assert theory.compressed().tolist() == [0] * 24


def test_an_unstable_state_has_no_theory(tmp_path, figure):
    found = planes(figure("structure_map", made(tmp_path, demixing([3, 0]), [8, 8])))
    assert all(list(maps) == ["dk"] for maps in found.values())


def test_the_slice_of_a_cube_contains_the_drift(tmp_path, figure):
    path = made(tmp_path, custom(drift=[0, 0, 1]), [4, 5, 6])
    assert list(planes(figure("structure_map", path))) == ["s(k): at ky = 0", "g(d): at dy = 0"]


def test_shells_and_growth_rates_say_which_direction_they_are_for(tmp_path, figure):
    path = made(tmp_path, driven(2), [9, 9])
    theory = dkrun.linear_theory(configure(driven(2), [9, 9]))
    k, s = figure("structure", path).axes[1].lines[1].get_data()
    np.testing.assert_allclose([k, s], [theory.k, theory.partial_structure_function[0, 1]])
    assert "least stable direction" in figure("growth", path).axes[0].lines[1].get_label()


@pytest.mark.parametrize(
    ("shape", "keys"),
    [
        ([2], {}),
        ([8], {"framework": "deterministic"}),
        ([2, 2], {}),
        ([6, 4], {"framework": "deterministic"}),
        ([4, 6], {"boundary": {"x": "reflecting", "y": "periodic"}}),
        ([6, 6], {"sweep": {"parameters": {"N": [500, 1000]}}}),
    ],
)
@pytest.mark.parametrize("amount", [0, 1])
def test_flat_and_absent_species_can_be_drawn(tmp_path, shape, keys, amount):
    model = mixture({"reactions": {"A -> 0": 0.1, "0 -> A": 0.1 * amount}}, A={}, B={})
    start = formula({"A": amount}, amounts="as_written")
    path = made(tmp_path, model, shape, initial=start, scheme="finite_volume", **keys)
    assert dkrun.plot(path, output=tmp_path / "a.png", kind="structure_map", dpi=30).exists()


def test_runs_with_other_axes_are_refused(tmp_path, figure):
    paths = made(tmp_path, custom(), [4], "line"), made(tmp_path, custom(), [4, 4], "plane")
    with pytest.raises(InputError, match="plot them apart"):
        figure("structure_map", *paths)
