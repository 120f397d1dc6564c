"""A stopped run of each stepper, from each format version, goes on as its own release did.

All that it had stored is kept. It goes on with today's methods and perhaps other bits, so it is
held to the same law: each realization that its release finished must look like one of many that
today's code finishes from the same state, with other random numbers.
"""

import contextlib
import shutil
import tempfile
from pathlib import Path

import numpy as np
import pytest
from scipy import fft, stats

from dkrun import Stopped, load_config, open_result
from dkrun.errors import InputError
from dkrun.numerics.moments import Sums
from dkrun.runner.execution import task
from dkrun.runner.planning.plan import Plan
from dkrun.runner.results.realization import Realization
from dkrun.solvers.choice import choose
from dkrun.solvers.fields.spectral import Spectral
from dkrun.storage.checkpoint import Store
from dkrun.storage.restart import read_restart
from scripts import make_fixtures
from tests.systems import SIGMAS

FIXTURES = Path(__file__).parents[1] / "fixtures"
STOPPED = {
    f"{path.parts[-3]}-{path.name.split('.')[0]}": path.with_suffix("")
    for path in sorted(FIXTURES.glob("v*/steppers/*.checkpoint"))
}
VERSION_1 = [name for name in STOPPED if name.startswith("v1-")]
#: Version 1 took the spectral scheme here, but a cluster could get narrower than a cell.
NARROW_CLUSTER = {
    "model": {"name": "custom", "diffusivity": "0.1", "pair_potential": "-1.6*exp(-(r/0.2)**2)"},
    "framework": "dk",
    "N": 60_000,
    "time": {"end": 0.3},
}
CASES = make_fixtures.CASES | {"narrow_cluster": NARROW_CLUSTER}
#: How many continuations give the law of a realization.
TRIALS = 40
#: Another processor may round a transform otherwise, and with it single-precision noise.
ROUNDING = 1e-5


def own_start(path):
    """The change to a case's config that finds its initial file."""
    start = {"initial.path": str(path.with_name(make_fixtures.START))}
    return start if path.stem == "from_file" else {}


def as_first_written(path):
    """The config of a case, which knows nothing of keys that came later."""
    return load_config(make_fixtures.COMMON | CASES[path.stem], own_start(path))


def copied(stopped, folder):
    output = Path(shutil.copy(stopped, folder))
    shutil.copytree(f"{stopped}.checkpoint", f"{output}.checkpoint")
    return output


def recorded(name):
    return STOPPED[name].with_suffix(".resumed.h5")


@pytest.fixture(scope="module")
def resumed(tmp_path_factory):
    """Gives the file that today's code makes of a stopped run."""
    outputs = {}

    def resume(name):
        if name not in outputs:
            output = copied(STOPPED[name], tmp_path_factory.mktemp(name))
            make_fixtures.resume(as_first_written(STOPPED[name]), output)
            outputs[name] = output
        return outputs[name]

    return resume


def realizations_in(path):
    """The records of a checkpoint, or else of a finished file, by job and realization."""
    with tempfile.TemporaryDirectory() as scratch:
        if is_stopped := Path(f"{path}.checkpoint").exists():
            shutil.copytree(f"{path}.checkpoint", scratch, dirs_exist_ok=True)
        with contextlib.closing(Store(Path(scratch))) as store, open_result(path) as result:
            assert is_stopped or all(read_restart(series, store) for series in result.series)
            keys = {key: key.split("/") for key in store.sizes("") if "/carry/" in key}
            return {(job, int(number)): store[key] for key, (job, _, number) in keys.items()}


def assert_kept(before, after):
    """Whatever no further realization has been added to is the same, to the bit."""
    counts, now = before["realization_count"], after["realization_count"]
    samples = np.flatnonzero(counts == now[: len(counts)])
    frames = np.flatnonzero(np.isin(before["snapshot_time"], before["time"][samples]))
    same_window = before.attrs["realizations_done"] == after.attrs["realizations_done"] > 0
    for name in before:
        old, new, axis = before[name], after[name], before.axes(name)[0]
        new = new[*map(slice, old.shape)]
        if name == axis or (axis == "snapshot_time" and not name.startswith("ensemble_")):
            rows = slice(None)
        elif name == "structure_peak":  # Its shell is the one that leads in the window's mean.
            rows = samples if same_window else []
        else:
            rows = {"time": samples, "snapshot_time": frames}.get(
                axis, slice(same_window * len(old))
            )
        np.testing.assert_array_equal(new[rows], old[rows], err_msg=name)


@pytest.mark.parametrize("name", STOPPED)
def test_all_that_was_stored_is_kept(name, resumed, tmp_path):
    """Judged after one more step, when the sums are still as they were, and at the end."""
    stopped, output = STOPPED[name], copied(STOPPED[name], tmp_path)
    with pytest.raises(Stopped):
        make_fixtures.resume(as_first_written(stopped), output, max_wall_time=1e-9)
    for path, status in (output, "interrupted"), (resumed(name), "complete"):
        with open_result(stopped) as before, open_result(path) as after:
            assert (before.status, after.status) == ("interrupted", status)
            assert_kept(before.series[0], after.series[0])
    finished = realizations_in(resumed(name))
    for key, record in realizations_in(stopped).items():
        if Realization.unpack(record).final:
            np.testing.assert_equal(finished[key], record)


@pytest.mark.parametrize("name", STOPPED)
def test_the_result_averages_the_realizations_from_before_and_after_the_stop(name, resumed):
    records = realizations_in(resumed(name))
    with open_result(resumed(name)) as result:
        for series in result.series:
            own = [
                Realization.unpack(record)
                for (job, _), record in records.items()
                if job == series.attrs["job"]
            ]
            finals = np.array([each.final["density"] for each in own])
            expected = {"mean_density": np.mean([in_window(each, "density") for each in own], 0)}
            if "structure_function" in series:
                expected["structure_function"] = np.mean(
                    [in_window(e, "structure") for e in own], 0
                )
            for dataset, values in expected.items():
                np.testing.assert_allclose(series[dataset], values, atol=1e-12, err_msg=dataset)
            assert np.all(series["realization_count"] == len(own))
            if len(own) > 1:
                found = series["ensemble_mean"][-1], series["ensemble_variance"][-1]
                np.testing.assert_allclose(
                    found, [finals.mean(0), finals.var(0, ddof=1)], atol=1e-12
                )


def is_close(new, old):
    return np.allclose(new, old, 0, ROUNDING * np.nanmax(np.abs(old)) + 1e-12, equal_nan=True)


def in_window(realization, observable):
    return Sums(realization.running[observable]).moments().mean


def measures(realization, stop, grid):
    """Arrays that describe a finished realization. `stop` is its state at the stop, if any."""
    found = {"final": realization.final["density"], "window": in_window(realization, "density")}
    for name, density in list(found.items()):
        waves = fft.dctn(density)[*[slice(8 if density.ndim == 1 else 3)] * density.ndim]
        found[f"long waves, {name}"] = waves.ravel()[1:]
    if "structure" in realization.running:
        found["structure"] = np.log(in_window(realization, "structure") + 1e-12)
    if "positions" in stop and stop["positions"].shape == realization.state["positions"].shape:
        moved, length = (
            (realization.state["positions"] - stop["positions"]).T,
            np.array(grid.length),
        )
        found["moves"] = moved - length * np.rint(moved / length)
    return found


def is_within_error(value, usual):
    """The error is itself an estimate, so the limit is Student's t at the chance of SIGMAS."""
    error = np.std(usual, ddof=1) * np.sqrt(1 + 1 / len(usual))
    limit = stats.t.isf(stats.norm.sf(SIGMAS), len(usual) - 1)
    return abs(value - np.mean(usual)) <= limit * error


def is_typical(candidate, trials):
    """Whether it differs from the trials' mean as each trial does from the others' mean.

    The distance tests the noise, which may also be too weak. The overlap with the mean's own
    pattern tests how fast that pattern grows or decays.
    """
    if len(trials) == 1:
        return is_close(candidate, trials[0])

    def distance_and_overlap(one, others):
        mean = others.mean(axis=0)
        deviation = (one - mean) / np.sqrt(1 + 1 / len(others))
        return np.linalg.norm(deviation), np.vdot(deviation, mean - mean.mean())

    usual = [distance_and_overlap(one, np.delete(trials, i, 0)) for i, one in enumerate(trials)]
    return all(map(is_within_error, distance_and_overlap(candidate, trials), np.transpose(usual)))


def continuations(plan, job, stop, origin, arrays):
    """Finished realizations with keys of their own: from a stopped one, or else from the start."""
    for trial in range(100, 100 + (1 if job.framework == "deterministic" else TRIALS)):
        saved = stop and stop | {"state/key": np.array([trial])}
        start, file = task.Start(trial, saved, origin), plan.initial_files.get(job.framework)
        work = task.Task(job.id, job.config, job.framework, (start,), 1e9, file, arrays)
        finished = Realization.unpack(task.run_task(work).advances[0].saved)
        assert finished.final, finished.cause
        yield finished


def oddities(name, *paths):
    """The measures in which the files' later realizations are unlike today's continuations."""
    stopped, files, trials = realizations_in(STOPPED[name]), map(realizations_in, paths), {}
    with open_result(STOPPED[name]) as result:
        plan = Plan(result.config.updated(own_start(STOPPED[name])))
    arrays = tuple(Realization.unpack(next(iter(stopped.values()))).state)
    task.release_engines()
    try:
        for path, records in zip(paths, files, strict=True):
            assert len(records) == sum(job.realizations for job in plan.jobs.values())
            for (job_id, number), record in records.items():
                job, stop = plan.jobs[job_id], stopped.get((job_id, number))
                if stop and Realization.unpack(stop).final:
                    continue
                state, grid = Realization.unpack(stop).state if stop else {}, job.config.grid
                origin = job.parent and Realization.unpack(records[job.parent.id, number]).final
                key = job_id, number, origin and origin["density"].tobytes()
                if key not in trials:
                    finished = continuations(plan, job, stop, origin, arrays)
                    trials[key] = [measures(each, state, grid) for each in finished]
                for measure, found in measures(Realization.unpack(record), state, grid).items():
                    if any(measure not in each for each in trials[key]):
                        continue  # Particles come and go, so their moves cannot be told.
                    if not is_typical(found, np.array([each[measure] for each in trials[key]])):
                        yield f"{path.name}, {job.label}, realization {number}: {measure}"
    finally:
        task.release_engines()


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.validate] * (name not in VERSION_1))
        for name in STOPPED
    ],
)
def test_a_stopped_run_goes_on_by_the_law_of_its_release(name, resumed):
    assert not list(oddities(name, recorded(name), resumed(name)))


def twice_the_diffusivity(monkeypatch):
    def changed(config):
        model = config.model.written_out(len(config.grid.shape), np.prod(config.grid.length))
        model = model.model_dump(exclude_defaults=True, exclude_none=True)
        model |= {"name": "custom", "diffusivity": f"2*({model['diffusivity']})"}
        return load_config(config.to_dict() | {"initial": "uniform", "model": model})

    monkeypatch.setattr(task, "choose", lambda c, *rest, **keys: choose(changed(c), *rest, **keys))


def a_reversed_potential(monkeypatch):
    def choose_wrongly(config, *rest, **keys):
        reversed_ = {"model.external_potential": f"-({config.model.external_potential})"}
        return choose(config.updated(reversed_), *rest, **keys)

    monkeypatch.setattr(task, "choose", choose_wrongly)


def scale_the_noise(monkeypatch, factor):
    """A Gaussian field's noise amplitude goes as N^(−1/2)."""

    def choose_wrongly(config, *rest, **keys):
        return choose(config.updated({"N": round(config.N / factor**2)}), *rest, **keys)

    monkeypatch.setattr(task, "choose", choose_wrongly)


def strong_noise(monkeypatch):
    scale_the_noise(monkeypatch, 2)


def weak_noise(monkeypatch):
    scale_the_noise(monkeypatch, 1 / 4)


def a_lost_state(monkeypatch):
    """The solver takes the stored time and key, but the config's initial density."""

    def choose_wrongly(config, framework, *rest, **keys):
        choice = choose(config, framework, *rest, **keys)

        class Forgetful(choice.kind):
            def restore(self, stored):
                super().restore(stored)
                file = Plan(config).initial_files.get(framework)
                self.start(task.initial_state(config, framework, file), self.time, self.key)

        return choice._replace(kind=Forgetful)

    monkeypatch.setattr(task, "choose", choose_wrongly)


#: The faults that each case of version 1 must show. The cases are tiny, and hold less than two
#: realizations after the stop, so a fault can hide in their noise.
SHOWN = {
    "cell_counts": [twice_the_diffusivity, a_lost_state],
    "chebyshev": [twice_the_diffusivity, a_lost_state],
    "direct": [a_lost_state],
    "explicit": [twice_the_diffusivity, a_lost_state, weak_noise],
    "from_file": [a_reversed_potential, a_lost_state, weak_noise, strong_noise],
    "implicit": [a_lost_state, weak_noise, strong_noise],
    "lattice": [a_reversed_potential, a_lost_state],
    "mesh": [twice_the_diffusivity, a_lost_state],
    "narrow_cluster": [weak_noise, strong_noise],
    "published": [twice_the_diffusivity, a_lost_state, weak_noise],
    "spectral": [twice_the_diffusivity, a_lost_state, weak_noise, strong_noise],
    "spectral_held_noise": [a_reversed_potential, a_lost_state, weak_noise, strong_noise],
    "up": [twice_the_diffusivity, a_lost_state, weak_noise],
}


@pytest.mark.parametrize(
    ("name", "fault"), [(name, fault) for name in VERSION_1 for fault in SHOWN[name[3:]]]
)
def test_a_wrong_continuation_is_rejected(name, fault, monkeypatch):
    fault(monkeypatch)
    with contextlib.closing(oddities(name, recorded(name))) as found:
        assert next(found, None)


def test_a_run_keeps_its_solver_where_auto_would_now_choose_another(resumed, tmp_path):
    name = "v1-narrow_cluster"
    config = as_first_written(STOPPED[name])
    assert choose(config, "dk").method == "finite_volume"
    with open_result(STOPPED[name]) as before, open_result(resumed(name)) as after:
        assert before["dk"].attrs["method"] == after["dk"].attrs["method"] == "spectral"
        assert before.config.began_in_format == after.config.began_in_format == 1
    # An extension reads the mark, and the solver, from a file of the present format.
    extended = Path(shutil.copy(resumed(name), tmp_path))
    make_fixtures.resume(config.updated({"time.end": 0.4}), extended)
    for path in resumed(name), extended:
        states = [Realization.unpack(each).state for each in realizations_in(path).values()]
        assert ["spectrum" in state for state in states] == [True] * 3
    with open_result(extended) as result:
        assert (result["dk"].attrs["method"], result.config.began_in_format) == ("spectral", 1)


def test_the_realizations_that_such_a_run_adds_start_smooth_as_its_first_did(resumed):
    """Today's starts have shot noise, so this holds only if `began_in_format` is read."""
    with open_result(resumed("v1-narrow_cluster")) as result:
        assert result["dk"]["realization_count"][0] == 3
        np.testing.assert_allclose(result["dk"]["ensemble_variance"][0], 0, atol=1e-20)


@pytest.mark.parametrize("name", ["v2-open_particles", "v2-mixture_particles"])
@pytest.mark.parametrize("finished", [False, True])
def test_particles_have_ids_from_the_moment_that_an_earlier_run_goes_on(name, finished, tmp_path):
    config, old = as_first_written(STOPPED[name]), recorded(name) if finished else STOPPED[name]
    output = Path(shutil.copy(old, tmp_path)) if finished else copied(old, tmp_path)
    make_fixtures.resume(config.updated({"time.end": 2 * config.time.end}), output)
    with open_result(old) as before, open_result(output) as after:
        assert "particle_id" not in before["particles"]
        stored, ids = before["particles"].length("snapshot_time"), after["particles"]["particle_id"]
        there = np.isfinite(after["particles"]["positions"][..., 0])
    assert (ids[:stored] == -1).all()
    assert np.array_equal(ids[stored:] >= 0, there[stored:])
    assert all(len(set(row[row >= 0])) == np.sum(row >= 0) > 0 for row in ids[stored:])


def test_the_first_release_has_every_stepper():
    assert len(VERSION_1) == 13


def test_the_files_of_a_released_version_are_never_replaced(tmp_path):
    (tmp_path / "lattice.h5").write_text("released")
    with pytest.raises(SystemExit, match="released, so its lattice must stay"):
        make_fixtures.write_cases(["lattice"], tmp_path, version=1)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["released"]


def test_a_resumed_run_is_reviewed_for_the_solver_that_fits_its_state(tmp_path, monkeypatch):
    """The given step is stable for the spectral scheme, but not for finite volumes."""
    config = load_config(make_fixtures.COMMON | NARROW_CLUSTER, {"time.dt": 0.025, "time.end": 0.3})
    with monkeypatch.context() as earlier:
        earlier.setattr(Spectral, "suits", lambda *_: True)
        make_fixtures.resume(config, tmp_path / "run.h5")
    longer = config.updated({"time.end": 0.35})
    with pytest.raises(InputError, match="unstable"):
        make_fixtures.resume(longer, tmp_path / "fresh.h5")
    make_fixtures.resume(longer, tmp_path / "run.h5")
    with open_result(tmp_path / "run.h5") as result:
        assert (result["dk"].attrs["method"], result["dk"]["time"][-1]) == ("spectral", 0.35)


def test_a_refused_extension_leaves_the_files_as_they_were(tmp_path):
    config = load_config(
        make_fixtures.COMMON | make_fixtures.CASES["explicit"], {"model": "I", "initial": "uniform"}
    )
    make_fixtures.resume(config, tmp_path / "run.h5")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.MonkeyPatch.context() as patch, pytest.raises(InputError, match="would take"):
        patch.setattr("dkrun.checks.step._MOST_STEPS", 1)
        make_fixtures.resume(config.updated({"time.end": 0.008}), tmp_path / "run.h5")
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
