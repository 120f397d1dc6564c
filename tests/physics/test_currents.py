"""Currents against exact results, and against solutions that share no code with the solvers."""

import numpy as np
import pytest
from scipy import linalg, special

from tests.physics import current_checks
from tests.systems import (
    FRAMEWORKS,
    NOISY,
    WRONG,
    agrees,
    configure,
    custom,
    ensemble,
    finished,
    formula,
    mixture,
    series,
    slow,
    started,
    with_wrong_noise,
    within_error,
)


def rates(solver, interval, count, skip=1):
    """Each current's mean over successive intervals, after some that are left out."""
    times = solver.time + interval * np.arange(skip, skip + count + 1)
    return np.diff(series(solver, times, lambda solver: solver.transported()), axis=0) / interval


def washboard_velocity(D, height, tilt):
    """Stratonovich's formula, for U = height·sin(2πx) − tilt·x."""
    x, y = np.meshgrid(*[(np.arange(400) + 0.5) / 400] * 2)
    rise = height * (np.sin(2 * np.pi * (x + y)) - np.sin(2 * np.pi * x)) - tilt * y
    return -D * np.expm1(-tilt / D) / np.exp(rise / D).mean()


@pytest.mark.parametrize("framework", FRAMEWORKS)
def test_the_velocity_in_a_tilted_washboard(framework):
    model = custom("0.4", external_potential="0.5*sin(2*pi*x)", drift=["2"])
    currents = {"gate": {"across": {"x": 0.3}}, "velocity": 1}
    config = configure(model, [48], N=20_000, output={"currents": currents})
    found = rates(started(config, framework), 0.25, 20, skip=4)
    assert agrees(found, washboard_velocity(0.4, 0.5, 2), bias=0.01)
    assert not agrees(found, washboard_velocity(0.4 * WRONG**2, 0.5, 2), bias=0.01)


def ratchet_velocity(D, period):
    """Under U = sin(2πx) + sin(4πx)/4 for half of each period, from Fourier modes of ρ."""
    n = np.arange(-40, 41)
    k, U = 2 * np.pi * n, np.zeros(161, complex)
    U[[81, 79, 82, 78]] = np.array([1, -1, 1 / 4, -1 / 4]) / 2j
    force = (-2j * np.pi * np.arange(-80, 81) * U)[80 + n[:, None] - n]
    # A last row integrates the mean velocity, which is the mode k = 0 of force·ρ.
    off, on = np.zeros((2, 82, 82), complex)
    off[:81, :81] = on[:81, :81] = np.diag(-D * k**2)
    on[:81, :81] -= 1j * k[:, None] * force
    on[81, :81] = force[40]
    cycle = linalg.expm(off * period / 2) @ linalg.expm(on * period / 2)
    settled = np.linalg.matrix_power(cycle, 100)[:, 40]
    return (cycle @ settled - settled)[81].real / period


@pytest.mark.parametrize("framework", FRAMEWORKS)
def test_a_flashing_ratchets_current(framework):
    potential = "(sin(2*pi*x) + sin(4*pi*x)/4)*(sin(2*pi*t/0.4) > 0)"
    N = 20_000 if framework == "particles" else 10**6
    config = configure(
        custom("0.4", external_potential=potential), [96], N=N, output={"currents": {"J": 1}}
    )
    found = rates(started(config, framework), 0.4, 20, skip=3)
    assert agrees(found, ratchet_velocity(0.4, 0.4), bias=0.015)
    assert not agrees(found, ratchet_velocity(0.4 * WRONG**2, 0.4), bias=0.015)


def between_reservoirs(**keys):
    """D = 0.7, L = 2, and the densities are 3 and 1."""
    currents = {"average": 0.5, "low": {"across": {"x": -1}}, "middle": {"across": {"x": 0.1}}}
    return configure(
        custom("0.7"),
        [8],
        length=2,
        origin=-1,
        boundary=[[{"reservoir": 3}, {"reservoir": 1}]],
        initial=formula("2 - x", amounts="as_written"),
        output={"currents": currents, "samples": 3, "snapshots": 2},
        N=100,
        **keys,
    )


@pytest.mark.parametrize("framework", slow(NOISY, "particles"))
def test_the_current_and_its_variance_between_reservoirs(framework):
    """Beside D(a + b)/L·t, a plane's variance has a constant of at most 2·∫ρ·(1 − x/L)² dx."""
    config, interval = between_reservoirs(), 20 if framework == "particles" else 60
    mean, variance = 0.7 * (3 - 1) / 2, 0.7 * (3 + 1) / 2
    constants = np.array([0, 10 / 3, 2 / 3])
    for each, right in (config, True), (with_wrong_noise(config), False):
        found = rates(started(each, framework), interval, 1000)
        assert agrees(found, mean)
        squares = config.N * interval * (found - mean) ** 2 - constants / interval
        assert [agrees(column, variance) for column in squares.T] == [right] * 3


@pytest.mark.parametrize("framework", NOISY)
def test_the_summary_has_the_current_and_its_variance_with_errors(framework, tmp_path):
    keys = (
        {"framework": "dk", "scheme": framework}
        if framework == "lattice"
        else {"framework": framework}
    )
    config = between_reservoirs(end=1, realizations=1000, **keys)
    with finished(config, tmp_path) as result:
        (row,) = result.summary()
    assert within_error(row["current_average"], 0.7, row["current_average_error"])
    assert row["current_average_error"] == pytest.approx((1.4 / 100 / 0.5 / 1000) ** 0.5, rel=0.1)
    error = row["current_average_variance_error"]
    assert within_error(row["current_average_variance"], 1.4, error)
    assert not within_error(row["current_average_variance"], 1.4 * WRONG**2, error)


@pytest.mark.parametrize("framework", NOISY)
def test_what_crosses_a_point_of_an_ideal_gas_spreads_as_the_root_of_time(framework):
    planes = {f"J{i}": {"across": {"x": i}} for i in range(8)}
    config = configure(custom(), [400], length=8, N=8000, end=0.02, output={"currents": planes})
    for each, right in (config, True), (with_wrong_noise(config), False):
        found = ensemble(each, framework, 250, lambda solver: solver.transported()).ravel()
        assert agrees(config.N * found**2, 2 / 8 * np.sqrt(0.02 / np.pi), bias=0.01) is right


@pytest.mark.parametrize("framework", NOISY)
def test_the_current_of_swimmers_fluctuates_with_their_effective_diffusivity(framework):
    """The lattice adds a diffusivity of its own, here 1% of the whole."""
    model = custom("0.1", speed="1", tumble_rate="5", drift=["0.3"])
    config = configure(model, [8], length=0.8, N=400, output={"currents": {"J": 1}})
    expected = 2 * (0.1 + (1 + np.expm1(-5) / 5) / 5)
    for each, right in (config, True), (with_wrong_noise(config), False):
        found = rates(started(each, framework), 1.0, 800)
        assert agrees(found, 0.3)
        assert agrees(config.N * (found - 0.3) ** 2, expected, bias=0.03) is right


@pytest.mark.parametrize("framework", FRAMEWORKS)
def test_what_a_source_makes_flows_out_or_decays(framework):
    """With ρ″ − 4ρ + 1 = 0 between absorbing walls, each of them takes tanh(1)/2."""
    model = custom(reactions={"0 -> A": "1", "A -> 0": "4"})
    currents = {"high": {"across": {"x": 1}}, "low": {"across": {"x": 0}}, "spread": "x - 0.5"}
    config = configure(model, [32], N=50_000, boundary="absorbing", output={"currents": currents})
    mass = (1 - np.tanh(1)) / 4
    found = rates(started(config, framework), 0.25, 20, skip=5)
    assert agrees(found, [np.tanh(1) / 2, -np.tanh(1) / 2, mass], bias=0.01)


@pytest.mark.parametrize(
    ("walls", "terms", "mass"),
    [
        ("absorbing", {"reactions": {"0 -> A": 12}}, 1),
        ([{"reservoir": 2}, "absorbing"], {}, 1),
        ({"reservoir": 1.5}, {}, 1.5),
    ],
)
def test_a_flow_along_open_walls_carries_the_mass_between_them(walls, terms, mass):
    """Particles that come or go within a step have their share in it, and in its variance."""
    output = {"currents": {"J": [1, 0], "gate": {"across": {"x": 0.5}}}}
    box = {"boundary": ["periodic", walls], "N": 2000, "output": output}
    driven, still = (configure(custom(drift=[v, 0], **terms), [8, 16], **box) for v in (10, 0))
    assert agrees(rates(started(driven, "particles"), 0.5, 20), 10 * mass, bias=0.01)
    squares = 100 * 0.1 * rates(started(still.updated({"N": 100}), "particles"), 0.1, 4000, 9) ** 2
    assert agrees(squares[:, 0], 2 * mass, bias=0.01)


def test_particles_flow_along_absorbing_walls_for_as_long_as_they_live():
    """From a uniform start their mean lifetime is L²/12D."""
    model, walls = custom(drift=[10, 0]), ["periodic", "absorbing"]
    config = configure(model, [8, 16], boundary=walls, N=4000, output={"currents": {"J": [1, 0]}})
    found = ensemble(config, "particles", 20, lambda solver: solver.transported()[0])
    assert agrees(found, 10 / 12, bias=0.02)


@pytest.mark.parametrize("width", [0.1, 0.01, 0.004])
def test_a_thin_strip_in_a_uniform_flow_counts_as_a_plane(width):
    strip = f"(abs(x - 0.3) < {width / 2})/{width}"
    bell = f"exp(-((x - 0.52)/{width})**2)/({width}*sqrt(pi))"
    currents = {"bell": [bell, 0], "part": [f"{strip}*(y < 0.3)/0.3", 0], "strip": [strip, 0]}
    keys = {"output": {"currents": currents}, "initial": {"perturbation": 0}}
    config = configure(custom("0.1", drift=[1, 0]), [16, 16], **keys)
    np.testing.assert_allclose(rates(started(config, "deterministic"), 0.05, 1), 1, rtol=0.01)


def test_a_thin_strip_adds_no_noise_to_the_particles_current():
    """It transports the change of ∫f dx along each path, whatever lies between the ends."""
    config = configure(custom("0.1"), [16], N=50, output={"currents": {"J": "abs(x - 0.5) < 0.01"}})
    config = config.updated({"grid.boundary": "reflecting"})
    found = series(
        started(config, "particles"),
        np.linspace(0, 1, 41),
        lambda s: [s.transported()[0], np.clip(s.positions(), 0.49, 0.51).mean()],
    )
    counted, exact = np.diff(found, axis=0).T
    assert (counted - exact).var() < 0.02 * exact.var()


@pytest.mark.parametrize("framework", FRAMEWORKS)
def test_the_work_of_a_force_that_changes_in_time(framework):
    """The force b = 3·cos(5t) dissipates ⟨b²⟩, and does no work along sin(5t)."""
    currents = {"idle": "sin(5*t)", "work": "3*cos(5*t)"}
    config = configure(custom("0.1", drift=["3*cos(5*t)"]), [32], output={"currents": currents})
    idle, work = rates(started(config, framework), 2 * np.pi / 5, 20).T
    assert agrees(work, 4.5, bias=0.01)
    assert agrees(idle + 1.5, 1.5, bias=0.01)


def test_a_vector_that_is_switched_on_late_still_shortens_the_moves():
    assert current_checks.along_a_wave("t > 0.95", 0.95)


@pytest.mark.parametrize("framework", FRAMEWORKS)
def test_the_flux_of_a_flow_through_a_boltzmann_profile(framework):
    """A shear along x leaves ρ(y) as it is, so j = (ρ·b, 0)."""
    model = custom("0.5", external_potential="0.4*cos(pi*y)", drift=["1 + y", "0"])
    config = configure(
        model,
        [3, 16],
        length=[1.5, 1],
        boundary=["periodic", "reflecting"],
        N=20_000,
        output={"measure": "flux"},
    )
    solver = started(config, framework)
    found = np.diff(
        series(solver, np.arange(1, 6.1, 0.25), lambda s: s.integrated_flux()[0]), axis=0
    )
    y = solver.grid.centres()[1]
    along = (1 + y) * np.exp(-0.8 * np.cos(np.pi * y)) / special.i0(0.8) / 1.5
    assert agrees(found[:, 0].mean(axis=1) / 0.25, along, bias=0.015)
    assert np.abs(found[:, 1].mean(axis=0) / 0.25).max() < 0.03 * along.max()


def test_a_channel_between_reservoirs_is_driven_as_well():
    """A drift that is too weak to matter must not change the current."""
    keys = {
        "boundary": [[{"reservoir": 1}, "absorbing"]],
        "N": 10,
        "output": {"currents": {"J": 1}},
    }
    found = [
        rates(started(configure(model, [16], dt=1e-4, **keys), "lattice"), 0.1, 10)
        for model in (custom(pair_potential="20*exp(-(r/0.2)**2)", drift=[v]) for v in (0, 1e-12))
    ]
    assert found[0].any()
    np.testing.assert_allclose(*found)


@pytest.mark.parametrize("swims", [False, True])
@pytest.mark.parametrize("walls", ["periodic", "reflecting"])
def test_a_lone_particle_on_the_lattice_is_not_pushed_by_its_own_potential(swims, walls):
    """It makes the very hops that it would make without the potential."""
    terms = {"speed": "4", "tumble_rate": "2"} if swims else {"drift": ["5", "0"]}
    box = {"length": [1, 2], "boundary": ["periodic", walls], "N": 1, "dt": 2e-4}
    found = []
    for W in {"pair_potential": "5*exp(-(r/0.2)**2)"}, {}:
        config = configure(custom(**terms, **W), [10, 8], output={"currents": {"J": [1, 1]}}, **box)
        found.append(rates(started(config, "lattice"), 0.1, 20))
    assert found[1].std() > 1
    np.testing.assert_allclose(*found, atol=1e-9)


def ion_slowdown(shape, field, charge):
    """N·(v − E) in Démery and Dean's linear theory, from each mode's Lyapunov equation."""
    total = 0.0
    for mode in list(np.ndindex(*shape))[1:]:
        k = 2 * np.pi * np.where(np.multiply(mode, 2) < shape, mode, np.subtract(mode, shape))
        k2, W = k @ k, charge * np.exp(-(0.05**2) * (k @ k)) / (k @ k)
        L = -k2 * (np.eye(2) + W / 2 * np.array([[1, -1], [-1, 1]]))
        S = linalg.solve_continuous_lyapunov(
            L - 1j * field * k[0] * np.diag([1, -1]), -k2 * np.eye(2)
        )
        total += (2j * k[0] * W * S[1, 0]).real
    return total


def electrolyte(shape, charge, N, dt):
    W, rest = f"{charge}*exp(-(0.05*k)**2)/k**2", [0] * (len(shape) - 1)
    species = {
        name: {"drift": [12 * sign, *rest], "pair_transform": {name: W, other: f"-{W}"}}
        for name, other, sign in (("A", "B", 1), ("B", "A", -1))
    }
    currents = {name: {"along": [1, *rest], "species": name} for name in species}
    output, start = {"currents": currents}, {"perturbation": 0}
    return configure(mixture(**species), shape, N=N, dt=dt, output=output, initial=start)


def test_the_linear_theory_of_ions_has_its_published_size():
    assert ion_slowdown([16] * 3, 12, 144) == pytest.approx(-31.3, abs=0.05)


def measured_slowdown(framework, shape, N, dt, count):
    """Uncharged ions with the same seed take the same random kicks, which then cancel."""
    charged, free = (
        rates(started(electrolyte(shape, charge, N, dt), framework), 0.1, count) @ [1, -1]
        for charge in (144, 0)
    )
    return N * (charged - free)


@pytest.mark.parametrize("shape", [[64], pytest.param([16] * 3, marks=pytest.mark.validate)])
def test_each_ion_is_slowed_by_its_deformed_cloud(shape):
    """Linear theory leaves out a few per cent at N = 1000."""
    found = measured_slowdown("particles", shape, 1000, 5e-4, 100)
    expected = ion_slowdown(shape, 12, 144)
    assert agrees(found, expected, bias=0.02)
    assert not agrees(found, expected * WRONG**2, bias=0.02)


def test_a_field_of_ions_is_slowed_alike_but_for_an_error_of_order_h_squared():
    """An ion that felt its own potential would be slowed by a fifth as much on the coarse grid."""
    coarse, fine = (measured_slowdown("dk", [n, n], 10**8, 0.15 / n**2, 100) for n in (16, 32))
    expected = ion_slowdown([32, 32], 12, 144)
    assert agrees(coarse, expected, bias=0.25)
    assert agrees((4 * fine - coarse) / 3, expected)
    assert not agrees((4 * fine - coarse) / 3, expected * WRONG**2)
