"""Clusters and their order, and handing particles over to freud."""

import itertools

import freud
import gsd.hoomd
import numpy as np
import pytest

from dkrun.storage.trajectory import save_trajectory
from tests.systems import configure, custom, finished, model_iv

OUTPUT = {"measure": ["clusters"], "samples": 2, "snapshots": 2}


def blobs(folder, shape, length, centres, width):
    """A start of Gaussians, which wrap around the box."""
    axes = np.ix_(*((np.arange(n) + 0.5) * side / n for n, side in zip(shape, length, strict=True)))
    density = 0
    for centre in centres:
        gaps = ((x - c + s / 2) % s - s / 2 for x, c, s in zip(axes, centre, length, strict=True))
        density = density + np.exp(-sum(gap**2 for gap in gaps) / (2 * width**2))
    np.save(folder / "blobs.npy", density)
    return {"kind": "file", "path": folder / "blobs.npy"}


@pytest.mark.parametrize("shape", [[120], [60, 40], [36, 24, 20]])
def test_all_frameworks_count_the_same_clusters_across_the_edges(tmp_path, shape):
    d, length = len(shape), [3, 2, 2][: len(shape)]
    centres = np.array([[0, 0, 0], [1, 1, 0.02], [2.1, 0.4, 1]])[:, :d]
    initial = blobs(tmp_path, shape, length, centres, 0.1)
    config = configure(
        custom(), shape, length=length, end=1e-8, N=3000, output=OUTPUT, initial=initial
    )
    with finished(config, tmp_path) as result:
        for series, row in zip(result.series, result.summary(), strict=True):
            assert series["cluster_count"].tolist() == [3, 3]
            assert 0.85 / 3 < row["cluster_mass"] <= 1 / 3
    with finished(
        config, tmp_path, grid__boundary="reflecting", framework="deterministic"
    ) as result:
        assert result.summary()[0]["cluster_count"] == 1 + 2**d + (2 if d == 3 else 1)


@pytest.mark.parametrize("boundary", ["periodic", "reflecting"])
@pytest.mark.parametrize(
    ("shape", "N"), [([200], 30), ([64, 64], 500), ([48, 48], 10**5), ([12] * 3, 900)]
)
def test_an_ideal_gas_has_none(tmp_path, shape, N, boundary):
    config = configure(custom(), shape, N=N, end=0.02, boundary=boundary, output=OUTPUT)
    with finished(config, tmp_path, output__samples=41) as result:
        for series in result.series:
            assert not series["cluster_count"].any()
            assert np.isnan(series["cluster_mass"]).all()


@pytest.mark.parametrize(("disorder", "low", "high"), [(0, 0.999, 1.001), (0.05, 0.05, 0.9)])
def test_a_hexagonal_lattice_has_full_bond_order(tmp_path, disorder, low, high):
    length = [1.5, 1.5 * np.sqrt(3) * 2 / 5]
    centres = [
        [0.3 * (i + j / 2), j * length[1] / 4] for i, j in itertools.product(range(5), range(4))
    ]
    centres += disorder * np.random.default_rng(0).uniform(-1, 1, (20, 2))
    initial = blobs(tmp_path, [100, 72], length, centres, 0.03)
    config = configure(custom(), [100, 72], length=length, end=1e-8, initial=initial, output=OUTPUT)
    with finished(
        config, tmp_path, framework="deterministic", output__measure="bond_order"
    ) as result:
        assert low < result.summary()[0]["bond_order"] < high
        assert "cluster_count" not in result.series[0]


def test_freud_finds_the_same_order_and_structure_in_the_exported_file(tmp_path):
    output = OUTPUT | {"measure": ["clusters", "bond_order", "msd"]}
    model, length = model_iv(0.05, R=0.15), [1, 1.17]
    config = configure(model, [50, 60], length=length, end=30, N=3000, output=output)
    with finished(config, tmp_path, framework="particles") as result:
        series = result["particles"]
        save_trajectory(result, tmp_path / "run.gsd", {}, None)
        with gsd.hoomd.open(tmp_path / "run.gsd") as file:
            frame = file[-1]
        assert frame.log["time"] == [30]
        np.testing.assert_array_equal(frame.particles.image[:, :2], series["images"][-1])

        box, points = freud.Box.from_box(frame.configuration.box, 2), frame.particles.position
        crowd = freud.density.LocalDensity(0.025, 1e-9).compute(frame).density
        cores = points[crowd > 2 * 3000 / 1.17]
        found = freud.cluster.Cluster().compute((box, cores), neighbors={"r_max": 0.03})
        centres = freud.cluster.ClusterProperties().compute((box, cores), found.cluster_idx).centers
        centres = centres * [1, 1, 0]
        cells = freud.locality.Voronoi().compute((box, centres))
        psi = freud.order.Hexatic(6).compute((box, centres), cells.nlist).particle_order
        assert series["cluster_count"][-1] == len(centres)
        assert series["bond_order"][-1] == pytest.approx(abs(psi.mean()), abs=0.02)

        # freud's direct sum is for 3D boxes; in one that is very thin, all modes lie in the plane.
        # It takes one quadrant of them, so the mirror image gives the next.
        # Its bins are so narrow that each holds the modes of one |k|.
        top, bins, both = 12.49 * 2 * np.pi / 1.17, 50_000, []
        modes = np.array([m for m in np.ndindex(13, 13) if 0 < np.hypot(1.17 * m[0], m[1]) < 12.49])
        k = 2 * np.pi * np.linalg.norm(modes / length, axis=1)
        for mirror in 1, -1:
            direct = freud.diffraction.StaticStructureFactorDirect(bins, top)
            direct.compute((freud.Box(*length, 1e-3), points * [mirror, 1, 1]))
            both.append(direct.S_k[(k / top * bins).astype(int)] / 3000)
        shell, weight = np.rint(k * 1.17 / (2 * np.pi)).astype(int), np.count_nonzero(modes, axis=1)
        sums = np.bincount(shell, weight * np.mean(both, axis=0))[1:]
        theirs = sums / np.bincount(shell, weight)[1:]
        np.testing.assert_allclose(series["structure_history"][-1, :12], theirs, rtol=0.01)
