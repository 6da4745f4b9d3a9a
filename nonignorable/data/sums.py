"""Finding the rows of a table of counts that are sums of other rows, by arithmetic alone.

Small counts often add up by chance. So each match is given a rough probability of arising among
true areas, and only a very unlikely one is believed.
"""

from bisect import bisect_left
from functools import cached_property
from typing import NamedTuple

import numpy as np

_SURE = 1e-4
_WORTH_SAYING = 3e-3
_MOST_LEVELS = 5


class Found(NamedTuple):
    """Which rows surely are totals, surely are but for rounding, and may be."""

    exact: np.ndarray
    rounded: np.ndarray
    doubtful: np.ndarray


def find_totals(
    counts: np.ndarray, named: np.ndarray, known: np.ndarray, tries: int = 1, trusting: bool = False
) -> Found:
    """Search one list of rows, in the table's order.

    Parameters
    ----------
    counts
        Whole numbers, as (rows, columns). The first column bounds the others.
    named, known
        The rows whose label suggests a total, and those that are known to be none.
    tries
        How many lists are being searched, each of which is one more opening for chance.
    trusting
        Believe any row of 100 or more that is the sum of three or more others.
    """
    found = Found(*np.zeros((3, len(counts)), dtype=bool))
    for _ in range(_MOST_LEVELS):
        left = np.flatnonzero((counts[:, 0] > 0) & ~found.exact)
        if len(left) < 3 or known[left].all():
            break
        # Sums run down the columns, so each is kept in one piece.
        search = _Search(counts.T.take(left, axis=1).T, named[left], known[left], tries, trusting)
        if rows := search.exact():
            found.exact[left[rows]] = True
            continue
        found.rounded[left[search.rounded()]] = True
        found.doubtful[left[search.doubtful]] = True
        break
    return found


def _common_factor(counts: np.ndarray) -> int:
    return 1 if np.gcd.reduce(counts[:20], None) == 1 else int(np.gcd.reduce(counts, None))


class _Search:
    """One pass over the rows, which finds at least one level of any totals."""

    def __init__(
        self, counts: np.ndarray, named: np.ndarray, known: np.ndarray, tries: int, trusting: bool
    ) -> None:
        self.counts, self.named, self.known = counts, named, known
        self.tries, self.trusting = tries, trusting
        self.doubtful: list[int] = []
        self.size, first = len(counts), counts[:, :1]
        self.base = _common_factor(counts)
        off = np.abs(counts - first * (counts.sum(axis=0) / first.sum())).max(axis=0)
        # Columns that follow from the first add up with it, and so are no further evidence.
        self.free = off > (1 if self.size >= 8 else 1e-6)
        # Sizes fixed at round numbers often add up.
        step, sizes_only = _common_factor(first), not self.free.any()
        self.step = step if step >= 25 or (sizes_only and counts.shape[1] > 1) else 1

    def chance(self, total: np.ndarray, gaps: np.ndarray | int = 0) -> np.ndarray:
        """Roughly how often a sum would come this near to each total by accident."""
        total = total.astype(float)
        first, gaps = total[..., :1], np.broadcast_to(gaps, total.shape)
        spread = 2.5 * np.sqrt(2 * total * np.abs(first - total) / first)
        near = 2 * gaps + (self.base if gaps.any() else 1)
        others = np.where(self.free, np.minimum(1, near / np.maximum(spread, 1)), 1)
        return np.minimum(1, (2 * gaps[..., 0] + self.step) / first[..., 0]) * others.prod(axis=-1)

    def slack(self, total: np.ndarray, parts: int) -> np.ndarray:
        """How far rounding, of the parts or of the total alone, may move a sum."""
        if total[0] < 30:  # Tiny counts are always nearly sums of one another.
            return 0 * total
        each = self.base * min((parts + 1) / 2, 2 * np.sqrt(parts + 1))
        most = np.maximum(total / 10 + 5, np.minimum(self.base, total / 4))
        own = max(unit / 2 for unit in (1, 10, 100, 1000) if not (total % unit).any())
        return np.minimum(np.maximum(max(each, own), total / 100), most)

    def judged(self, rows: list[int], chance: float, say: float = _WORTH_SAYING) -> list[int]:
        if chance * self.tries < _SURE:
            return rows
        if chance * self.tries < say:
            self.doubtful += rows
        return []

    def exact(self) -> list[int]:
        return self.nested(False) or self.whole(False) or self.blocks() or self.lone()

    def rounded(self) -> list[int]:
        rows = self.nested(True) or self.whole(True)
        top = int(np.argmax(self.counts[:, 0]))
        times = self.counts.sum(axis=0) / np.maximum(self.counts[top], 1)
        # In a sorted table with totals at several levels, only the grand total still shows.
        if times[0] in (3, 4, 5) and (times == times[0]).all() and self.size > 2 * times[0]:
            likely = self.chance(self.counts[top]) < _WORTH_SAYING / self.tries
            self.doubtful += [top] * bool(likely and not self.known[top])
        return rows

    def whole(self, rounded: bool) -> list[int]:
        """The one row that is the sum of all the others."""
        at = int(np.argmax(self.counts[:, 0]))
        total, parts = self.counts[at], self.size - 1
        gaps = np.abs(self.counts.sum(axis=0) - 2 * total)
        if self.known[at] or (gaps > (self.slack(total, parts) if rounded else 0)).any():
            return []
        if rounded and not gaps.any():
            return []
        large = total[0] >= 100 and total.all() and parts >= 3
        if self.named[at] or (self.trusting and large and not rounded):
            return [at]
        chance = float(self.chance(total, gaps)) / (parts - 1) ** 2
        chance *= 1 if at in (0, parts) else 3
        return self.judged([at], chance, (0.15 if rounded else 0.03) if total[0] >= 50 else 1e-3)

    def blocks(self) -> list[int]:
        """Totals listed together, as regions are above or below their districts."""
        sums = self.counts.cumsum(axis=0)
        for count in range(2, _MOST_LEVELS):
            share = sums[-1] // count
            targets = share * np.arange(1, count + 1)[:, None]
            ends = np.searchsorted(sums[:, 0], targets[:, 0])
            if (sums[-1] % count).any() or (sums[ends] != targets).any():
                continue
            lengths = np.diff(ends, prepend=-1)
            rows = np.flatnonzero(np.repeat(lengths < lengths.max(), lengths))
            second = np.sort(lengths)[-2]
            if second > 1 and lengths.max() >= 1.5 * second and not self.known[rows].any():
                chance = float(self.chance(share) * second) ** (count - 1)
                return self.judged(rows.tolist(), chance)
        return []

    @cached_property
    def runs(self) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """The rows as they would be read if totals came below their parts, and then if above.

        With each order come, by row, the start of the nearest run before it, and the shortfall.
        """
        found = []
        for step in (1, -1):
            counts = self.counts.T[:, ::step]
            sums = np.zeros((len(counts), self.size + 1), dtype=counts.dtype)
            counts.cumsum(axis=1, out=sums[:, 1:])
            target = sums[:, :-1] - counts
            start = np.searchsorted(sums[0], target[0])
            start -= (start > 0) & (target[0] - sums[0, start - 1] < sums[0, start] - target[0])
            gaps = np.abs(sums.take(start, axis=1) - target).T
            found.append((np.arange(self.size)[::step], start, gaps))
        return found

    def lone(self) -> list[int]:
        """Subtotals beside their parts, each judged alone."""
        rows = []
        for order, start, gaps in self.runs:
            parts = np.arange(self.size) - start
            hits = np.flatnonzero((parts > 1) & ~gaps.any(axis=1) & ~self.known[order])
            chances = self.chance(self.counts[order[hits]]) * parts[hits] * 2 * self.size
            chances[self.named[order[hits]]] = 0
            for at in np.flatnonzero(chances < _WORTH_SAYING):
                rows += self.judged([int(order[hits[at]])], chances[at])
        return rows

    def nested(self, rounded: bool) -> list[int]:
        """Subtotals beside their parts, which between them take in nearly every row."""
        best: tuple[int, float, list[int]] = (max(1, self.size // 5) + 1, 1.0, [])
        for order, start, gaps in self.runs:
            opening = np.flatnonzero((start <= 4) & (np.arange(self.size) - start > 1))[:50]
            if not any(self.opens(int(order[at]), int(at), gaps[at], rounded) for at in opening):
                continue
            for most, singles in ((0.4, False), (0.4, True), (1e-5, False), (1e-5, True)):
                chances, loose = self.parse(order, rounded, most, singles)
                several = [chance for chance in chances.values() if chance is not None]
                # With a sample to go by, it is telling that no total is among the sampled areas.
                joint = float(np.prod(several)) * (0.1 if self.known.any() else 1) ** len(several)
                alone = len(chances) - len(several)
                if len(chances) > 1 and alone <= len(several) and joint < 0.05 ** len(several):
                    best = min(best, (loose, joint, list(chances)))
                if best[0] == 0:
                    break
        return self.judged(best[2], best[1])

    def opens(self, at: int, parts: int, gaps: np.ndarray, rounded: bool) -> bool:
        """Whether a row is near enough to the sum of the first few to be worth a full search."""
        total = self.counts[at]
        fits = (gaps <= (self.slack(total, parts) if rounded else 0)).all()
        telling = self.chance(total, gaps) < (0.4 if self.size <= 100 else 0.003)
        return bool(fits and (telling or self.named[at]))

    def parse(
        self, order: np.ndarray, rounded: bool, most: float, singles: bool
    ) -> tuple[dict[int, float | None], int]:
        """Fold each run of rows into the total that follows it.

        Returns each total's chance, or None if it has a single part, and how many other rows are
        left over.
        """
        open_rows: list[int] = []
        sums, firsts = [0 * self.counts[0]], [0]
        chances: dict[int, float | None] = {}
        for at in order.tolist():
            total = self.counts[at]
            target = firsts[-1] - int(total[0])
            start = bisect_left(firsts, target)
            start -= start > 0 and target - firsts[start - 1] < firsts[start] - target
            parts = len(open_rows) - start
            lone_part = parts == 1 and singles and open_rows[-1] not in chances
            if (parts > 1 or lone_part) and (rounded or firsts[start] == target):
                gaps = np.abs(sums[-1] - sums[start] - total)
                fits = (gaps <= (self.slack(total, parts) if rounded and parts > 1 else 0)).all()
                chance = 0.0 if self.named[at] else float(self.chance(total, gaps)) if fits else 1
                if fits and not self.known[at] and chance < (most if parts > 1 else 0.01):
                    chances[at] = chance if parts > 1 else None
                    del open_rows[start:], sums[start + 1 :], firsts[start + 1 :]
            open_rows.append(at)
            sums.append(sums[-1] + total)
            firsts.append(firsts[-1] + int(total[0]))
        return chances, sum(at not in chances for at in open_rows)
