"""The two priors on theta, the population's shares of the bins among negatives and positives.

Under each, a pool's bin counts depend on the hyperparameters through one number: the selection
effect, or the log of the Dirichlet concentration. Their log likelihood is a curve in that number.
"""

from functools import cached_property

import numpy as np
from scipy.special import betaln, expit, gammaln

from nonignorable.data.bins import Bins
from nonignorable.models.records.binned import op

PRIOR_RECORDS = 1.0
"""The tilted prior is worth this many records of each outcome."""

_REACH, _PIECES = 80.0, 40
_DIGITS = 9  # Rounding lets rescaled weights give the very same draws.


def _family(shape: tuple[int, ...], **parts: np.ndarray) -> np.ndarray:
    names = ("ones", "zeros", "more_zeros", "offsets", "more_offsets")
    stacked = np.stack([np.broadcast_to(parts.get(name, 0.0), shape) for name in names], axis=-2)
    return stacked.reshape(-1, len(names), shape[-1])


def _normalised(masses: np.ndarray) -> np.ndarray:
    return masses / np.einsum("...u->...", masses)[..., None]


def _log_orderings(counts: np.ndarray) -> np.ndarray:
    """By pool, the log multinomial coefficients of both outcomes."""
    return (gammaln(counts.sum(axis=-1) + 1) - gammaln(counts + 1).sum(axis=-1)).sum(axis=-1)


def _log_rising(base: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """log(Gamma(base + steps) / Gamma(base))."""
    some = steps > 0
    base, steps = np.where(some, base, 1), np.where(some, steps, 1)
    # betaln is accurate while base is small, and Stirling's series once it is not.
    end = base + steps
    large = (base - 0.5) * np.log1p(steps / base) + steps * (np.log(end) - 1)
    large += (1 / end - 1 / base) / 12
    return some * np.where(base > 1e3, large, gammaln(steps) - betaln(base, steps))


class Tilted:
    """The odds of a positive rise by exp(selection) from the lightest bin to the heaviest.

    The sample's shares are phi1 = phi0 exp(selection * position), normalised, with the conjugate
    prior prod((phi0 phi1)^prior_counts / phi0). It treats the two outcomes alike.
    """

    def __init__(self, bins: Bins) -> None:
        self.bins = bins
        rise = bins.weight - bins.weight[:, :1]
        self.position = (rise / np.where(rise[:, -1:] > 0, rise[:, -1:], 1)).round(_DIGITS)
        self.prior_counts = PRIOR_RECORDS * bins.share

    def _with_prior(self, counts: np.ndarray) -> np.ndarray:
        zeros, ones = counts.swapaxes(0, 1) + self.prior_counts
        return _family(ones.shape, ones=ones, zeros=zeros, more_offsets=self.position)

    def _log_normaliser(self, family: np.ndarray, selection: np.ndarray) -> np.ndarray:
        ones, zeros = family[:, 0], family[:, 1]
        gammas = gammaln(np.where(ones > 0, ones + zeros, 1)).sum(axis=1)
        gammas -= gammaln(ones.sum(axis=1)) + gammaln(zeros.sum(axis=1))
        return op.tabulate(family, selection) + gammas

    def _log_prior_normaliser(self, selection: np.ndarray) -> np.ndarray:
        return self._log_normaliser(self._with_prior(0 * self.bins.pooled_counts), selection)

    def _likeliest(self, counts: np.ndarray) -> np.ndarray:
        """Roughly where each row's likelihood peaks, by logistic regression."""
        zeros, ones = counts.swapaxes(0, 1) + self.prior_counts
        both, slope = ones + zeros, np.zeros((len(counts), 1))
        logit = np.log(ones.sum(axis=1) / zeros.sum(axis=1))[:, None]
        for _ in range(25):
            chance = expit(logit)
            residual, variance = ones - both * chance, both * chance * (1 - chance) + 1e-12
            total = variance.sum(axis=1, keepdims=True)
            x = self.position - (variance * self.position).sum(axis=1, keepdims=True) / total
            turn = (residual * x).sum(axis=1) / ((variance * x**2).sum(axis=1) + 1e-3)
            move = residual.sum(axis=1, keepdims=True) / total + turn[:, None] * x
            part = 1 / np.maximum(np.abs(move).max(axis=1, keepdims=True) / 1.5, 1)
            logit, slope = logit + part * move, slope + part * turn[:, None]
        return slope[:, 0].round(4)

    @cached_property
    def curves(self) -> np.ndarray:
        """By pool, the log likelihood of the bin counts given the outcomes."""
        counts = self.bins.pooled_counts
        family, orderings = self._with_prior(counts), _log_orderings(counts)

        def height(at: np.ndarray) -> np.ndarray:
            return orderings + self._log_normaliser(family, at) - self._log_prior_normaliser(at)

        return op.make_curves(height, self._likeliest(counts), _REACH, _PIECES)

    @cached_property
    def prior_curves(self) -> np.ndarray:
        """By pool, the log normaliser of the prior on the shares."""
        return op.make_curves(
            self._log_prior_normaliser, np.zeros(len(self.position)), _REACH, _PIECES
        )

    @cached_property
    def arrangement_curves(self) -> np.ndarray:
        """By area, the log chance that just these respondents are its positives."""
        counts = self.bins.counts[:, :2]
        zeros, ones = counts.swapaxes(0, 1)
        family = _family(ones.shape, ones=ones, zeros=zeros, more_offsets=self.position)
        return op.make_curves(
            lambda at: op.tabulate(family, at, True), self._likeliest(counts), _REACH, _PIECES
        )

    def theta(
        self, selection: np.ndarray, counts: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Draw theta (n, pool, outcome, bin), given the effect (n, pool) and the pools' counts."""
        weight = self.bins.weight[:, None] / self.bins.weight[:, None, :1]
        family = self._with_prior(counts)
        return op.draw_shares(family, selection, rng, lambda masses: _normalised(masses * weight))


class Centred:
    """The paper's prior: each theta is Dirichlet around its own maximum likelihood estimate.

    One more record, spread as the pool's records are, keeps it proper when a bin is empty.
    """

    def __init__(self, bins: Bins) -> None:
        self.bins = bins
        self.log_chance = np.log(bins.weight[:, None, :1] / bins.weight[:, None]).round(_DIGITS)
        records = bins.pooled_counts + bins.share[:, None]
        self.centre = _normalised(records * np.exp(-self.log_chance))

    def _family(self, counts: np.ndarray) -> np.ndarray:
        return _family(counts.shape, ones=counts, more_zeros=self.centre, offsets=self.log_chance)

    @cached_property
    def curves(self) -> np.ndarray:
        """By pool, the log likelihood of the bin counts given the outcomes."""
        counts = self.bins.pooled_counts
        family, sizes = self._family(counts), counts.sum(axis=-1)
        constant = _log_orderings(counts) - gammaln(np.maximum(sizes, 1)).sum(axis=-1)

        def height(at: np.ndarray) -> np.ndarray:
            integrals = op.tabulate(family, at.repeat(2, axis=1)).reshape(*at.shape, 2)
            rising = [_log_rising(np.exp(row[0]) * self.centre, counts) for row in at]
            return constant + integrals.sum(axis=-1) + np.sum(rising, axis=(-2, -1))

        return op.make_curves(height, np.full(len(counts), 4.0), 20.0, 64)

    def own_concentrations(self, size: int, rng: np.random.Generator) -> np.ndarray:
        """Draw each pool's log concentration on a fine grid, under the prior 1 / (1 + t)^2."""
        grid, step = np.linspace(-16, 24, 2001, retstep=True)
        heights = op.evaluate("normal_mixture", np.column_stack([grid, 0 * grid]), self.curves)
        heights += (grid - 2 * np.logaddexp(0, grid))[:, None]
        chances = _normalised(np.exp(heights - heights.max(axis=0)).T)
        drawn = np.column_stack([rng.choice(grid, size, p=own) for own in chances])
        return drawn + step * rng.uniform(-0.5, 0.5, drawn.shape)

    def theta(
        self, log_concentration: np.ndarray, counts: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Draw theta (n, pool, outcome, bin), given the values (n, pool) and the pools' counts."""
        return op.draw_shares(
            self._family(counts),
            log_concentration.repeat(2, axis=1),
            rng,
            lambda masses: _normalised(masses[:, :, 0]).reshape(len(masses), *counts.shape),
        )
