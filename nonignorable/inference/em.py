"""The EM algorithm, with the areas' own parameters as the missing data.

Plain EM crawls along a flat ridge and towards a boundary. So each E- and M-step is followed by
searches along the directions that recent steps took. They are accepted only if they raise the
objective, which keeps the trace monotone.
"""

from collections.abc import Callable

import numpy as np

from nonignorable.inference.newton import Objective, best_of, maximise

_MOST_STEPS = 400
_PATIENCE = 12
_STRETCHES = 2.0 ** np.arange(-2, 13)


def climb(
    objective: Objective,
    e_step: Callable[[np.ndarray], Objective],
    start: np.ndarray,
    report: Callable[[float], None],
) -> tuple[np.ndarray, list[float]]:
    """Returns the last point, and the objective after each iteration."""
    point, value = start, float(objective(start[None])[0])
    path, trace = [start], [value]
    origins: list[np.ndarray] = []
    images: list[np.ndarray] = []
    for number in range(_MOST_STEPS):
        report(1 - 0.97**number)
        image = maximise(e_step(point), point, tolerance=1e-9, most=8)[0]
        origins, images = [*origins[-len(point) :], point], [*images[-len(point) :], image]
        point, value = best_of(objective, image[None], point, value)
        directions = [image - origins[-1]]
        if len(images) > 1:
            # Anderson's extrapolation: where the recent steps say that the step would be zero.
            steps = np.array(images) - np.array(origins)
            mix = np.linalg.lstsq(np.diff(steps, axis=0).T, steps[-1], rcond=1e-9)[0]
            directions.append(-(np.diff(images, axis=0).T @ mix) / 4)
        for direction in directions:
            point, value = best_of(objective, point + np.outer(_STRETCHES, direction), point, value)
        for back in (2, 2 * len(point)):
            direction = point - path[max(len(path) - back, 0)]
            candidates = point + np.outer(_STRETCHES[:10] / 4, direction)
            point, value = best_of(objective, candidates, point, value)
        path.append(point)
        trace.append(value)
        if len(trace) > _PATIENCE and value - trace[-1 - _PATIENCE] < 1e-6:
            break
    return point, trace
