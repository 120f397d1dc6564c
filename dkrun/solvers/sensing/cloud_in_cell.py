"""Between particles and a mesh, with linear weights on the corners of each particle's cell.

The mesh is flat and has one ghost layer an axis. A cell's corners are pairs of neighbours along the
last axis, one for each of its 2^(d − 1) edges that way. Only the loops that reach into the mesh go
particle by particle, and they move a pair at a time.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy import float32, int32

from dkrun.numerics.buffers import Array, zeros
from dkrun.numerics.compiled import copy, fma, inline, kernel, share_out
from dkrun.numerics.grid import Grid
from dkrun.numerics.vectors import largest

#: Particles in one pass, which leaves most of the nearest cache to the mesh.
_PASS = 256


class Nodes(NamedTuple):
    """A mesh's layout, and temporaries for each part."""

    #: For each axis the number of cells, the stride, and the cells in a unit of length.
    shape: Array
    strides: Array
    scales: Array
    #: For each node, the one without ghosts that it is an image of.
    image: Array
    #: Each particle's lowest node, how far beyond it it lies, and three rows of 8 bytes for each.
    lowest: Array
    beyond: Array
    rows: Array


def nodes_of(grid: Grid, parts: int) -> Nodes:
    padded, d = [n + 1 for n in grid.shape], grid.dimension
    return Nodes(
        shape=np.array(grid.shape),
        strides=np.array([math.prod(padded[axis + 1 :]) for axis in range(d)]),
        scales=1 / np.array(grid.spacing),
        image=np.pad(
            np.arange(grid.size, dtype=np.uint32).reshape(grid.shape), (0, 1), mode="wrap"
        ).ravel(),
        lowest=zeros(parts, _PASS, dtype=np.uint32),
        beyond=zeros(parts, d, _PASS, dtype=float32),
        rows=zeros(parts, 3, _PASS + 8),
    )


@inline
def _locate(nodes: Nodes, x: Array, part: int, start: int, n: int) -> None:
    at = nodes.lowest[part]
    for axis in range(len(x)):
        here, fraction, scale = x[axis][start:], nodes.beyond[part, axis], nodes.scales[axis]
        top, stride = int32(nodes.shape[axis] - 1), int32(nodes.strides[axis])
        for i in range(n):
            cell = min(max(int32(here[i] * scale), int32(0)), top)
            fraction[i] = here[i] * scale - cell
            at[i] = int32(cell * stride + (int32(at[i]) if axis else int32(0)))


@inline
def _edge(nodes: Nodes, edge: int) -> int:
    """From a cell's lowest node to that of an edge."""
    return int((edge & 1) * nodes.strides[len(nodes.strides) - 2] + (edge >> 1) * nodes.strides[0])


@kernel
def deposit(nodes: Nodes, x: Array, meshes: Array, part: int, lo: int, hi: int) -> None:
    mesh, at, beyond, d = meshes[part], nodes.lowest[part], nodes.beyond[part], len(x)
    a, b, c = beyond[0], beyond[d - 2], beyond[-1]
    near, far, f = nodes.rows[part, 0], nodes.rows[part, 1], nodes.rows[part, 2]
    mesh[:] = 0
    for start in range(lo, hi, _PASS):
        n = min(_PASS, hi - start)
        _locate(nodes, x, part, start, n)
        if d == 1:
            for i in range(n):
                share_out(mesh, at[i], 1.0, c[i])
        for layer in range(d - 1):
            # In 3D the two layers have the weights 1 − a and a.
            base, slope = 1.0 - layer, (2.0 * layer - 1) * (d == 3)
            for i in range(n):
                weight = base + slope * a[i]
                near[i], far[i], f[i] = weight - weight * b[i], weight * b[i], c[i]
            first, second = mesh[_edge(nodes, 2 * layer) :], mesh[_edge(nodes, 2 * layer + 1) :]
            for i in range(n):
                node, share = at[i], f[i]
                share_out(first, node, near[i], share)
                share_out(second, node, far[i], share)


@kernel
def fold(nodes: Nodes, meshes: Array, field: Array) -> None:
    """Sum the parts' meshes, with ghost nodes added to their periodic images."""
    n = nodes.shape[-1]
    field[:] = 0
    for mesh in meshes:
        for first in range(0, mesh.size, n + 1):
            line, sums = mesh[first:], field[nodes.image[first] :]
            for i in range(n):
                sums[i] += line[i]
            sums[0] += line[n]


class Sampled(NamedTuple):
    """Fields on a mesh with its ghosts, a row each: single-precision `values` times a unit."""

    values: Array
    units: Array


@kernel
def unfold(nodes: Nodes, fields: Array, out: Sampled) -> None:
    n = nodes.shape[-1]
    for row in range(len(fields)):
        out.units[row] = max(largest(fields[row]), 1e-300)
        scale = 1 / out.units[row]
        for first in range(0, nodes.image.size, n + 1):
            line, values = out.values[row][first:], fields[row][nodes.image[first] :]
            for i in range(n):
                line[i] = scale * values[i]
            line[n] = line[0]


@inline
def _along(pairs: Array, i: int, f: float32) -> float32:
    return float32(fma(f, pairs[2 * i + 1] - pairs[2 * i], pairs[2 * i]))


@inline
def _across(near: Array, far: Array, i: int, f: float32, g: float32) -> float32:
    low = _along(near, i, g)
    return float32(fma(f, _along(far, i, g) - low, low))


@kernel
def gather(
    nodes: Nodes, fields: Sampled, x: Array, out: Array, part: int, lo: int, hi: int
) -> None:
    """Each field at each particle, into that row of `out`."""
    at, beyond, room, d = nodes.lowest[part], nodes.beyond[part], nodes.rows[part], len(x)
    a, b, c = beyond[0], beyond[d - 2], beyond[-1]
    near, far, below = room[0].view(float32), room[1].view(float32), room[2].view(float32)
    for start in range(lo, hi, _PASS):
        n = min(_PASS, hi - start)
        _locate(nodes, x, part, start, n)
        for row in range(len(fields.values)):
            mesh, unit, values = fields.values[row], fields.units[row], out[row][start:]
            if d == 1:
                for i in range(n):
                    copy(near, 2 * i, mesh, at[i], 2)
                for i in range(n):
                    values[i] = unit * _along(near, i, c[i])
            for layer in range(d - 1):
                first, second = mesh[_edge(nodes, 2 * layer) :], mesh[_edge(nodes, 2 * layer + 1) :]
                for i in range(n):
                    node = at[i]
                    copy(near, 2 * i, first, node, 2)
                    copy(far, 2 * i, second, node, 2)
                if d == 2:
                    for i in range(n):
                        values[i] = unit * _across(near, far, i, b[i], c[i])
                elif layer == 0:
                    for i in range(n):
                        below[i] = _across(near, far, i, b[i], c[i])
                else:
                    for i in range(n):
                        rise = _across(near, far, i, b[i], c[i]) - below[i]
                        values[i] = unit * fma(a[i], rise, below[i])
