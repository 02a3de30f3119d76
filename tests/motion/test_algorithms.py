"""RTA and MCIR against dense matrices, whose warps come from scipy."""

import numpy as np
import pytest
from scipy import ndimage

import petlab
from petlab import Grid, Model, PetlabError, Warp

GRID = Grid((6, 5), 2.0)


class Dense(petlab.Operator):
    def __init__(self, matrix):
        self.matrix, self.image_shape, self.data_shape = matrix, GRID.shape, (len(matrix),)

    def forward(self, image):
        return self.matrix @ np.ravel(image)

    def adjoint(self, data):
        return (self.matrix.T @ data).reshape(GRID.shape)


def as_matrix(warp):
    places = np.indices(GRID.shape) + warp.displacement_mm / 2
    columns = (
        ndimage.map_coordinates(e.reshape(GRID.shape), places, order=1, mode="nearest") for e in np.eye(30)
    )
    return np.column_stack([column.ravel() for column in columns])


@pytest.fixture
def gates(rng):
    x, y = np.broadcast_arrays(*GRID.mesh_mm())
    warps = [Warp(GRID, depth * np.array([0.3 * x, 1 + 0.1 * x * np.sin(y)])) for depth in (0, 0.5, 1)]
    matrix = rng.random((50, 30))
    factors = [duration * rng.uniform(0.5, 1, 50) for duration in (5, 2, 1)]
    models = [Model(Dense(matrix), factor, background=0.7) for factor in factors]
    return (
        models,
        [rng.poisson(20 * factor) for factor in factors],
        warps,
        [f[:, None] * matrix for f in factors],
    )


@pytest.mark.parametrize("transpose", [True, False])
@pytest.mark.parametrize("beta", [0, 0.3])
def test_mcir_is_its_equation(gates, transpose, beta):
    models, counts, warps, matrices = gates
    there = np.vstack([a @ as_matrix(w) for a, w in zip(matrices, warps, strict=True)])
    back = np.hstack([as_matrix(w.inverse()) @ a.T for a, w in zip(matrices, warps, strict=True)])
    back, x = there.T if transpose else back, np.ones(30)
    for _ in range(4):
        median = ndimage.median_filter(x.reshape(GRID.shape), 3, mode="nearest").ravel()
        x = (
            x
            * (back @ (np.concatenate(counts) / (there @ x + 0.7)))
            / back.sum(axis=1)
            / (1 + beta * (x / median - 1))
        )
    *_, image = petlab.mcir(models, counts, warps, iterations=4, beta=beta, transpose=transpose, initial=1.0)
    np.testing.assert_allclose(image.ravel(), x, rtol=1e-5)


def test_rta_is_the_weighted_mean_of_the_gates_moved_back(gates):
    models, counts, warps, matrices = gates
    moved = [
        as_matrix(warp.inverse()) @ list(petlab.mlem(model, measured, iterations=3))[-1].ravel()
        for model, measured, warp in zip(models, counts, warps, strict=True)
    ]
    for weights in (None, [1, 0, 3]):
        *_, image = petlab.rta(models, counts, warps, iterations=3, weights=weights)
        expected = np.average(moved, axis=0, weights=weights or [a.sum() for a in matrices])
        np.testing.assert_allclose(image.ravel(), expected, rtol=1e-5)


@pytest.mark.parametrize("method", [petlab.rta, petlab.mcir])
def test_no_counts_give_zero_and_bad_gates_are_refused(gates, method):
    models, counts, warps, _ = gates
    assert not next(method(models, [0 * measured for measured in counts], warps)).any()
    folding = Warp(GRID, -6 * warps[2].displacement_mm)
    for bad, message in [
        ((models, counts, warps[:2]), "one warp for each gate"),
        ((models, counts[:2], warps), "as many arrays"),
        ((models, counts, [*warps[:2], folding]), "field of gate 2 folds"),
        ((models, counts, [Warp(Grid((2, 2), 1.0), [0, 0])] * 3), "resample_field"),
    ]:
        with pytest.raises(PetlabError, match=message):
            method(*bad)
