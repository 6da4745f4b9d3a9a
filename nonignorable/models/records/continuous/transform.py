"""The Box-Cox family. A power of None leaves the outcome as it is, and 0 takes its logarithm."""

import numpy as np
from scipy.special import boxcox

type Power = float | None


def check_transform(transform: object) -> None:
    """Refuse anything but None, "log", "box-cox" or a power."""
    number = isinstance(transform, int | float | np.number) and not isinstance(transform, bool)
    if not (
        np.isfinite(np.asarray(transform)) if number else transform in (None, "log", "box-cox")
    ):
        raise ValueError(
            "transform must be None, 'log', 'box-cox' (to estimate the power), or a Box-Cox "
            f"power such as 0.5, not {transform!r}."
        )


def forward(values: np.ndarray, power: Power) -> np.ndarray:
    """From the outcome's own scale to the model's."""
    return np.array(values, dtype=float) if power is None else boxcox(values, power)


def backward(values: np.ndarray, power: Power) -> np.ndarray:
    """Back again. What lies beyond the transformation's range becomes 0, or infinite."""
    if power is None:
        return values
    with np.errstate(divide="ignore", over="ignore"):
        return np.exp(np.log1p(np.maximum(power * values, -1)) / power if power else values)


def best_power(values: np.ndarray, x: np.ndarray) -> float:
    """The power in [-2, 2], to the nearest 0.05, under which a normal regression fits best."""
    scaled = values / np.exp(np.log(values).mean())  # The Jacobian is then 1 for every power.
    powers = np.array(sorted(np.arange(-40, 41) / 20, key=abs))
    basis = np.linalg.qr(x)[0]
    candidates = (boxcox(scaled, power) for power in powers)
    misfit = [np.sum((y - basis @ (basis.T @ y)) ** 2) for y in candidates]
    return float(powers[np.nanargmin(misfit)])
