"""`particle_id` says which particle a row of `positions` is, where that changes between frames."""

import numpy as np
import pytest

from dkrun import open_result
from dkrun.runner.results import datasets
from dkrun.solvers.choice import make_solver
from tests.runner.helpers import run, stop_early
from tests.systems import configure, custom, finished, started

CHANNEL = {"x": [{"reservoir": 6}, "absorbing"], "y": "periodic"}


def particles(model, N=200, **keys):
    return configure(model, [4, 4], N=N, **{"framework": "particles"} | keys)


def still(reactions, shares):
    """Particles that hardly move, so that a position tells which one it is."""
    species = {name: {"share": share} for name, share in zip("ABC", shares, strict=True)}
    return particles(custom(1e-20, species=species, reactions=reactions))


def by_id(frame):
    """Each particle's species and position."""
    found = dict(
        zip(
            frame["particle_id"].tolist(),
            zip(frame["particle_species"], frame["positions"], strict=True),
            strict=True,
        )
    )
    assert len(found) == len(frame["positions"])
    return found


def busy(**keys):
    """Particles come and go in every way, and outgrow their arrays."""
    reactions = {"A -> B": 2, "A -> 2 A": "9 + t", "A + B -> 2 B": 0.1, "0 -> B": 3, "B -> 0": 1}
    model = custom(0.05, species=["A", "B"], reactions=reactions)
    output = {"snapshots": 5, "samples": 5, "measure": ["msd"]}
    return particles(model, boundary=CHANNEL, end=0.5, output=output, **keys)


@pytest.mark.parametrize(
    ("reaction", "shares", "changes", "newborn", "lost"),
    [
        ("A -> B", (1, 0, 0), {"AB"}, "", ""),
        ("A -> 2 A", (1, 0, 0), set(), "A", ""),
        ("A -> A + B", (1, 0, 0), set(), "B", ""),
        ("A -> B + C", (1, 0, 0), {"AB"}, "C", ""),
        ("A -> 2 B", (1, 0, 0), {"AB"}, "B", ""),
        ("2 A -> A", (1, 0, 0), set(), "", "A"),
        ("A + B -> 2 B", (1, 1, 0), {"AB"}, "", ""),
        ("B + A -> B + C", (1, 1, 0), {"AC"}, "", ""),
        ("A + B -> C", (1, 1, 0), {"AC"}, "", "B"),
        ("0 -> A + B", (0, 0, 1), set(), "AB", ""),
    ],
)
def test_who_keeps_an_id_in_a_reaction(reaction, shares, changes, newborn, lost):
    solver = started(still({reaction: 1}, shares), "particles")
    before = by_id(solver.snapshot())
    solver.advance(1)
    after = by_id(solver.snapshot())
    assert list(before) == list(range(200))
    kept = before.keys() & after.keys()
    for each in kept:
        np.testing.assert_allclose(after[each][1], before[each][1], atol=1e-8)

    def name(frame, each):
        return "ABC"[int(frame[each][0])]

    assert {name(before, i) + name(after, i) for i in kept} - {"AA", "BB", "CC"} == changes
    assert {name(after, i) for i in after.keys() - kept} == set(newborn)
    assert {name(before, i) for i in before.keys() - kept} == set(lost)


def test_an_id_is_never_used_again():
    solver, seen, last = started(busy(), "particles"), set(), set()
    for time in np.linspace(0, 0.5, 60):
        solver.advance(time)
        present = set(by_id(solver.snapshot()))
        assert min(present - last, default=np.inf) > max(seen, default=-1)
        seen, last = seen | present, present
    assert len(seen) > len(last) + 200


@pytest.mark.parametrize("reacts", [False, True])
def test_nothing_depends_on_when_the_arrays_grow(reacts):
    config = busy()
    if not reacts:
        walls = {"x": [{"reservoir": 40}, "absorbing"], "y": "periodic"}
        config = particles(custom(0.3), boundary=walls, output={"measure": ["msd"]})
    roomy = make_solver(config, "particles", 1)
    roomy.store.reserve(30_000)
    tight, roomy = started(config, "particles"), started(config, "particles", solver=roomy)
    first = tight.store.capacity, roomy.store.capacity
    for solver in tight, roomy:
        solver.advance(0.5)
    assert tight.store.capacity > first[0]
    assert roomy.store.capacity == first[1]
    np.testing.assert_equal(tight.state(), roomy.state())


def test_nothing_depends_on_workers_stops_or_the_pieces_of_the_file(tmp_path, monkeypatch):
    config = busy(realizations=3)
    whole = run(config, tmp_path / "whole.h5")
    np.testing.assert_equal(run(config, tmp_path / "two.h5", workers=2), whole)
    monkeypatch.setattr(datasets, "_PIECE_BYTES", 1)
    stop_early(config, tmp_path / "stopped.h5", times=12)
    np.testing.assert_equal(run(config, tmp_path / "stopped.h5", resume=True), whole)
    with open_result(tmp_path / "stopped.h5") as result:
        series = result["particles"]
        ids, there = series["particle_id"], np.isfinite(series["positions"][..., 0])
        assert (series.axes("particle_id"), ids.dtype) == (("snapshot_time", "particle"), np.int64)
        assert not there.all()
        assert (ids[there] >= 0).all()
        assert (ids[~there] == -1).all()


def test_an_extended_run_keeps_the_ids(tmp_path):
    config = still({"A -> B": 1, "B -> 0": 0.3, "0 -> C": 1}, (1, 0, 0))
    run(config, tmp_path / "run.h5")
    run(config.updated({"time.end": 2}), tmp_path / "run.h5", resume=True)
    with open_result(tmp_path / "run.h5") as result:
        ids, x = result["particles"]["particle_id"], result["particles"]["positions"]
    places = np.full((ids.max() + 1, 2), np.nan)
    places[ids[ids >= 0]] = x[ids >= 0]
    np.testing.assert_allclose(places[ids[ids >= 0]], x[ids >= 0], atol=1e-8)


def test_each_point_of_a_branch_numbers_its_particles_anew(tmp_path):
    config = busy(sweep={"parameters": {"seed": [1, 2]}, "branches": "up"})
    with finished(config, tmp_path, time__end=0.1) as result:
        for series in result.series:
            first = series["particle_id"][0]
            assert first[first >= 0].tolist() == list(range(round(series["msd_count"][0])))
            assert series["msd"][0] == 0
        stacked = result.to_xarray().particle_id
        assert (stacked.dtype, stacked.min()) == (np.int64, -1)


def test_there_are_no_ids_where_each_particle_keeps_its_row(tmp_path):
    with finished(particles(custom(species=["A", "B"])), tmp_path) as result:
        assert "particle_id" not in result["particles"]


def test_a_box_that_was_empty_in_every_snapshot_can_be_extended(tmp_path):
    np.save(tmp_path / "trace.npy", np.full((4, 4), 1e-9))
    start = {"kind": "file", "path": tmp_path / "trace.npy"}
    config = particles(custom(reactions={"0 -> A": "0.1*(t > 1)"}), initial=start)
    run(config, tmp_path / "run.h5")
    run(config.updated({"time.end": 2}), tmp_path / "run.h5", resume=True)
    with open_result(tmp_path / "run.h5") as result:
        ids, mass = result["particles"]["particle_id"], result["particles"]["mass"]
    assert (ids[0] == -1).all()
    assert sorted(ids[-1]) == list(range(round(200 * mass[-1]))) != []


@pytest.mark.parametrize("mass", [0.5, 2])
def test_spare_columns_of_the_arrays_hold_no_particles(mass):
    """D reads the density in units of N, so N and the mass enter only as their product."""
    finals = []
    for N, scale, total in (200, 1, mass), (round(200 * mass), mass, 1):
        solver = make_solver(particles(custom(f"rho*{scale}"), N, dt=1e-3), "particles", 1)
        solver.start({"density": np.ones((4, 4)), "mass": np.array(total)}, 0.0, key=1)
        solver.advance(0.01)
        finals.append(solver.positions())
    np.testing.assert_allclose(*finals, atol=1e-6)
