"""Maximum-likelihood reconstruction of the activity with registration of the attenuation."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator

import numpy as np
from numpy.typing import ArrayLike

from petlab.algorithms.objective import Counts, Models, first_image, split, steps
from petlab.base.errors import non_negative
from petlab.geometry import Grid
from petlab.joint.lines import Blank, Estimate, Lines, activity_step, lines_by_subset, with_blanks
from petlab.joint.mlaa import derivatives, newton_step, require_steps
from petlab.kernels.threads import each_in_threads
from petlab.operators import GaussianBlur, Warp

_FEW_VOXELS = 30_000
_AT_ONCE = 4096  # a larger product wakes BLAS's threads, which then spin beside ours
_LEVELS = (2, 1)  # in voxels
_FLUID_VOXELS, _DIFFUSION_VOXELS = 2.5, 1.0  # FWHM
_LONGEST_STEP = 0.5  # in a level's voxels
_FAINTEST_EDGE = 0.1  # of the steepest: where the images already agree, fainter ones would wander
_LONGEST_RIGID_MM = 5.0
_DAMPING = 1e-3  # keeps a symmetric object from turning at random
FROM_THE_MAP = "from the values of the given map"
_RIGID_SHARE = 0.5  # of a Newton step, so that the pose averages several subsets
_MOST_MOMENTUM = 0.85  # nearer 1, the disagreement between subsets builds up until the map tears


class Registration:
    """The warp of a reference image, improved step by step. Rigid steps come first."""

    def __init__(self, grid: Grid) -> None:
        self.grid, self.warp = grid, Warp(grid, np.zeros(grid.ndim))
        self._voxel_mm = np.reshape(grid.voxel_mm, (-1, *[1] * grid.ndim)).astype(np.float32)
        self._stiffness: dict[int, float] = {}
        self._pose, self._moved = np.eye(grid.ndim + 1), np.zeros(len(_rigid_modes(grid)))

    def rigid_step(
        self, reference: np.ndarray, gradient: np.ndarray, information: Callable[[np.ndarray], np.ndarray]
    ) -> None:
        """A Gauss–Newton step up a likelihood with this `gradient`, in the shifts and turns.

        `information` gives the likelihood's curvature matrix for a stack of changes of the image.
        """
        grid = self.grid
        offsets = [axis - at for axis, at in zip(grid.mesh_mm(), grid.centre_mm, strict=True)]

        def applied(row: np.ndarray) -> np.ndarray:
            """A row of a homogeneous matrix at every voxel, as an array that broadcasts."""
            terms = [a * axis for a, axis in zip(row, offsets, strict=False) if a]
            return np.asarray(row[-1] + sum(terms), np.float32)

        slopes = _slopes(self.warp.forward(reference)) / self._voxel_mm
        modes = _rigid_modes(grid)
        effects = np.array(
            [
                sum(applied(row) * slope for row, slope in zip(mode, slopes, strict=False) if row.any())
                for mode in modes
            ]
        )
        normal = information(effects).astype(float)
        damping = _DAMPING * normal.trace() / len(modes) or 1
        # The turns of a round object are noise, and would add up: so the damping is also a weak spring on turns.
        force = np.einsum("mv,v", effects.reshape(len(modes), -1), gradient.ravel())
        force = force - damping * self._moved * ~modes[:, :, -1].any(axis=1)
        step = np.linalg.solve(normal + damping * np.eye(len(modes)), force)
        step /= max(1, np.linalg.norm(step) / _LONGEST_RIGID_MM)
        self._moved = self._moved + step
        self._pose = self._pose @ _exponential(np.tensordot(step, modes, 1))
        moves = (self._pose - np.eye(grid.ndim + 1))[:-1]
        self.warp = Warp(grid, [np.broadcast_to(applied(row), grid.shape) for row in moves])

    def demons_step(
        self,
        reference: np.ndarray,
        change: np.ndarray,
        weight: np.ndarray,
        boost: float = 1.0,
        symmetric: bool = False,
    ) -> None:
        """Move towards the present image plus `change`, at two resolutions. Momentum scaled it by `boost`.

        A `symmetric` step follows the mean of both images' slopes.
        """
        target = self.warp.forward(reference) + change
        for level in _LEVELS:
            image = self.warp.forward(reference)
            image, wanted, weights = self._smooth([image, target - image, weight], 2 * (level - 1))
            slopes = level * _slopes(image + wanted / 2 if symmetric else image)
            # This makes the first step half a voxel at most. It is then kept, so that later steps shrink.
            if not self._stiffness.get(level):
                least = _FAINTEST_EDGE**2 * (weights * (slopes**2).sum(axis=0)).max()
                self._stiffness[level] = float(max((weights * wanted**2).max(), least))
            bottom = weights * (slopes**2).sum(axis=0) + (boost * self._stiffness[level] or 1)
            shift = slopes * (weights * wanted / bottom)
            shift /= np.maximum(1, np.linalg.norm(shift, axis=0) / _LONGEST_STEP)
            shift = np.stack(self._smooth(shift, _FLUID_VOXELS * level))
            self.warp = self.warp.then(Warp(self.grid, shift * level * self._voxel_mm))
        self.warp = Warp(self.grid, self._smooth(self.warp.displacement_mm, _DIFFUSION_VOXELS))

    def _smooth(self, images: Iterable[np.ndarray], fwhm_voxels: float) -> list[np.ndarray]:
        blur = GaussianBlur(self.grid, np.multiply(self.grid.voxel_mm, fwhm_voxels))
        return _each(blur.forward, images) if fwhm_voxels else list(images)


def _each(work: Callable[[np.ndarray], np.ndarray], images: Iterable[np.ndarray]) -> list[np.ndarray]:
    """``map(work, images)``, in threads if they are large enough to gain by it."""
    listed = list(images)
    return list((each_in_threads if listed[0].size > _FEW_VOXELS else map)(work, listed))


def _rigid_modes(grid: Grid) -> np.ndarray:
    """The generators of the shifts and turns, each scaled to move a typical voxel by 1 mm."""
    modes = []
    for one, other in itertools.combinations(range(grid.ndim + 1), 2):
        mode = np.zeros((grid.ndim + 1,) * 2, np.float32)
        mode[one, other] = 1
        modes.append(mode if other == grid.ndim else (mode - mode.T) * 4 / max(grid.size_mm))
    return np.array(modes)


def _exponential(generator: np.ndarray) -> np.ndarray:
    """A rigid motion, as many tiny ones. scipy's would wake BLAS's threads at every step."""
    tiny = generator / 2**12
    return np.linalg.matrix_power(np.eye(len(tiny)) + tiny + tiny @ tiny / 2, 2**12)


def _slopes(image: np.ndarray) -> np.ndarray:
    return np.stack(
        [np.gradient(image, axis=a) if n > 1 else np.zeros_like(image) for a, n in enumerate(image.shape)]
    )


def gram(rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Σ weights · a · b for every two of a stack of arrays."""
    flat, weights = rows.reshape(len(rows), -1), weights.ravel()
    runs = (np.s_[..., start : start + _AT_ONCE] for start in range(0, len(weights), _AT_ONCE))
    return np.sum([(flat[run] * weights[run]) @ flat[run].T for run in runs], axis=0)


def mlrr(
    model: Models,
    counts: Counts = None,
    *,
    mu: ArrayLike,
    hardware: ArrayLike = 0.0,
    rigid_iterations: int = 1,
    momentum: bool = True,
    mu_steps: int = 3,
    exact: bool = True,
    subsets: int = 1,
    iterations: int | None = None,
    initial: ArrayLike | None = None,
) -> Iterator[Estimate]:
    """Yield the activity, and a given map deformed to fit the emission data (Rezaei et al., 2016).

    It is `mlaa`, except that each change of μ is made by moving the map, at two resolutions. The map's
    values never change, so they fix the scale. The other parameters are those of `mlaa`.

    Parameters
    ----------
    mu : array
        The body's map on the model's grid, in 1/mm, at about the PET's resolution.
    hardware : array
        A further map, of the bed and coils, that stays where it is.
    rigid_iterations : int
        The first so many passes only shift and turn the map. Later ones deform it, within the
        model's support.
    momentum : bool
        Nesterov's acceleration of the non-rigid passes.
    """
    parts, loop = lines_by_subset(model, counts, subsets), steps("MLRR", subsets, iterations)
    grid, support = parts[0][0].grid, parts[0][0].model.support
    require_steps(mu_steps)
    given, fixed = (
        non_negative(name, values, grid.shape, broadcast=True).astype(np.float32)
        for name, values in (("map", mu), ("hardware", hardware))
    )
    registration, turns = Registration(grid), itertools.cycle(parts)

    def iterates(activity: np.ndarray) -> Iterator[Estimate]:
        current, h, boost, change = given + fixed, 1.0, 0.0, np.zeros_like(given)
        for step in loop:
            part = parts[step.subset]
            blanks, survivals = (
                [lines.blank(activity) for lines in part],
                [lines.survival(current) for lines in part],
            )
            activity = activity_step(activity, part, blanks, survivals)
            for turn, blanks in with_blanks(itertools.islice(turns, mu_steps), activity):
                if step.iteration < rigid_iterations:
                    registration.rigid_step(given, *_rigid_terms(turn, blanks, current, exact))
                else:
                    last_h, h = h, (1 + math.sqrt(1 + 4 * h**2)) / 2
                    carried = min((last_h - 1) / h, _MOST_MOMENTUM) if momentum else 0.0
                    ahead = np.maximum(current + carried * change, 0)
                    gradient, curvature = derivatives(turn, blanks, ahead, exact)
                    # A wish for negative μ in the air would build up, and draw the skin inwards.
                    change = np.maximum(ahead + newton_step(gradient, curvature) * support, 0) - current
                    boost = 1 + carried * boost
                    registration.demons_step(given, change, curvature, boost)
                current = registration.warp.forward(given) + fixed
            if step.ends_pass:
                yield Estimate(activity.copy(), FROM_THE_MAP, mu=current.copy(), warp=registration.warp)

    return iterates(first_image(split(model, counts, subsets), initial))


def _rigid_terms(
    part: list[Lines], blanks: list[Blank], mu: np.ndarray, exact: bool
) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
    """The likelihood's gradient, and its curvature along a few changes of μ. The separable one is far too cautious."""
    terms = [(lines, blank, lines.survival(mu)) for lines, blank in zip(part, blanks, strict=True)]

    def information(changes: np.ndarray) -> np.ndarray:
        each = [
            gram(np.array(_each(lines.integrals, changes)), blank.lines * survival)
            for lines, blank, survival in terms
        ]
        return np.sum(each, axis=0) / _RIGID_SHARE

    gradients = [lines.spread(lines.slopes(blank, survival, exact)[0]) for lines, blank, survival in terms]
    return np.sum(gradients, axis=0), information
