"""Finding the rows of a table of counts that are sums of other rows, by arithmetic alone.

Small counts often add up by chance. So each match is given a rough probability of arising among
true areas, and only a very unlikely one is believed.
"""

from bisect import bisect_left
from itertools import product
from typing import NamedTuple

import numpy as np

_SURE = 1e-4
_WORTH_SAYING = 3e-3
_MOST_LEVELS = 5
_MOST_SCATTERED = 16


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
        part = slice(None) if len(left) == len(counts) else left
        search = _Search(counts[part], named[part], known[part], tries, trusting)
        if rows := search.exact():
            found.exact[left[rows]] = True
            continue
        found.rounded[left[search.rounded()]] = True
        found.doubtful[left[search.doubtful]] = True
        # If what is left is twice a grand total, it still holds totals. Its largest row is one.
        if found.exact.any() and _is_multiple(search.sums[-1], counts[found.exact].max(axis=0)):
            found.doubtful[left[np.argmax(counts[left, 0])]] = True
        break
    return found


def is_sure(totals: np.ndarray) -> bool:
    """Whether several different totals are too many, or too large, to have matched by chance."""
    step = _common_factor(totals.astype(np.int64)) if len(totals) else 1
    return len(totals) > 1 and bool(np.log(step / totals).sum() < np.log(_SURE))


def possible_levels(sums: np.ndarray) -> list[int]:
    """At how many levels a table with these sums could have counted everyone."""
    return [levels for levels in range(2, _MOST_LEVELS + 1) if not (sums % levels).any()]


def _is_multiple(sums: np.ndarray, total: np.ndarray) -> bool:
    return any((sums == times * total).all() for times in range(2, _MOST_LEVELS))


def _common_factor(counts: np.ndarray) -> int:
    return 1 if np.gcd.reduce(counts[:20], None) == 1 else int(np.gcd.reduce(counts, None))


class _Search:
    """One pass over the rows, which finds at least one level of any totals."""

    def __init__(
        self, counts: np.ndarray, named: np.ndarray, known: np.ndarray, tries: int, trusting: bool
    ) -> None:
        # Sums run down the columns, so each is kept in one piece.
        self.counts = counts = np.asfortranarray(counts)
        self.named, self.known = named, known
        self.tries, self.trusting = tries, trusting
        self.doubtful: list[int] = []
        self.size, first = len(counts), counts[:, :1]
        self.base = _common_factor(counts)
        self.sums = np.zeros((self.size + 1, counts.shape[1]), counts.dtype, order="F")
        counts.cumsum(axis=0, out=self.sums[1:])
        # Columns that follow from the first add up with it, and so are no further evidence.
        for some in (counts[:100], counts):
            off = np.abs(some - some[:, :1] * (self.sums[-1] / self.sums[-1, 0])).max(axis=0)
            self.free = off > (1 if self.size >= 8 else 1e-6)
            if self.free[1:].all():
                break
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
        beside = self.nested(False) or self.whole(False) or self.blocks() or self.lone()
        return beside or self.scattered()

    def rounded(self) -> list[int]:
        # Sorted by size, a large area is often near the sum of a run of the next ones by chance.
        steps = np.diff(self.counts[:, 0])
        by_size = steps.min() >= 0 or steps.max() <= 0
        rows = ([] if by_size else self.nested(True)) or self.whole(True)
        top = int(np.argmax(self.counts[:, 0]))
        total = self.counts[top]
        times = round(self.sums[-1, 0] / total[0])
        # In a sorted table with totals at several levels, only the grand total still shows.
        if times in (3, 4, 5) and self.size > 2 * times and not self.known[top]:
            gaps = np.abs(self.sums[-1] - times * total)
            near = (gaps <= (times - 1) * self.slack(total, self.size)).all()
            likely = near and self.chance(total, gaps) < _WORTH_SAYING / self.tries
            self.doubtful += [top] * bool(likely)
        return rows

    def whole(self, rounded: bool) -> list[int]:
        """The one row that is the sum of all the others."""
        at = int(np.argmax(self.counts[:, 0]))
        total, parts = self.counts[at], self.size - 1
        gaps = np.abs(self.sums[-1] - 2 * total)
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
        sums = self.sums[1:]
        for count in possible_levels(sums[-1]):
            share = sums[-1] // count
            targets = share * np.arange(1, count + 1)[:, None]
            ends = np.searchsorted(sums[:, 0], targets[:, 0])
            if (sums[ends] != targets).any():
                continue
            lengths = np.diff(ends, prepend=-1)
            rows = np.flatnonzero(np.repeat(lengths < lengths.max(), lengths))
            steps = np.sort(lengths)
            if steps[-2] == 1 or (steps[1:] < 1.5 * steps[:-1]).any() or self.known[rows].any():
                continue
            chance = float(self.chance(share) * steps[-2]) ** (count - 1)
            # Regions that were each given the same sample also have equal sums of sizes.
            if not (self.free.any() or self.known.any()):
                chance = max(chance, _SURE)
            return self.judged(rows.tolist(), chance)
        return []

    def scattered(self) -> list[int]:
        """The top level of totals in any order, as in a table sorted by name.

        With totals at every level, a few large rows hold exactly a half, a third or the like.
        """
        counts = possible_levels(self.sums[-1])
        if self.size < 5 or not counts:
            return []
        sizes = np.where(self.known, 0, self.counts[:, 0])
        largest = np.argpartition(-sizes, min(_MOST_SCATTERED, self.size - 1))[:_MOST_SCATTERED]
        largest = largest[sizes[largest] > 0]
        if sizes[largest].sum() < self.sums[-1, 0] // counts[-1]:
            return []
        sums, parts = 0 * self.counts[:1], np.zeros(1, dtype=int)
        for row in self.counts[largest]:  # A subset's position has a bit set for each of its rows.
            sums, parts = np.concatenate([sums, sums + row]), np.concatenate([parts, parts + 1])
        for count in counts:
            share = self.sums[-1] // count
            hits = np.flatnonzero(sums[:, 0] == share[0])
            hits = hits[(sums[hits] == share).all(axis=1)]
            if not hits.size or (fewest := parts[hits].min()) * (count + 0.5) > self.size:
                continue
            near = np.count_nonzero((np.abs(sums[:, 0] / share[0] - 1) < 0.1) & (parts <= fewest))
            if len(hits := hits[parts[hits] == fewest]) == 1:
                rows = largest[hits[0] >> np.arange(len(largest)) & 1 == 1]
                return self.judged(sorted(rows.tolist()), float(self.chance(share)) * 5 * near)
        return []

    def runs(self, rows: np.ndarray, step: int) -> tuple[np.ndarray, np.ndarray]:
        """The length and the shortfall of the run, above each row or below, nearest to it in sum.

        A `step` of 1 takes a total to follow its parts, and one of -1 to come before them.
        """
        edges, firsts = rows + (step < 0), self.sums[:, 0]
        target = self.sums[edges] - step * self.counts[rows]
        high = np.searchsorted(firsts, target[:, 0]).clip(1, self.size)
        nearer = (firsts[high] - target[:, 0]) - (target[:, 0] - firsts[high - 1])
        ends = high - (nearer > 0 if step > 0 else nearer >= 0)
        return step * (edges - ends), np.abs(self.sums[ends] - target)

    def lone(self) -> list[int]:
        """Subtotals beside their parts, each judged alone."""
        rows, firsts, sizes = [], self.sums[:, 0], self.counts[:, 0]
        # The last bits of the running sums rule out most rows, far quicker than a search does.
        bits = (16 << self.size.bit_length()) - 1
        reached = np.zeros(bits + 1, dtype=bool)
        reached[firsts & bits] = True
        for step, targets in ((1, firsts[:-1] - sizes), (-1, firsts[1:] + sizes)):
            hits = np.flatnonzero(reached[targets & bits] & ~self.known)[::step]
            parts, gaps = self.runs(hits, step)
            hits, parts = (each[(parts > 1) & ~gaps.any(axis=1)] for each in (hits, parts))
            chances = self.chance(self.counts[hits]) * parts * 2 * self.size
            chances[self.named[hits]] = 0
            for at in np.flatnonzero(chances < _WORTH_SAYING):
                rows += self.judged([int(hits[at])], chances[at])
        return rows

    def nested(self, rounded: bool) -> list[int]:
        """Subtotals beside their parts, which between them take in nearly every row."""
        best: tuple[int, float, list[int]] = (max(1, self.size // 5) + 1, 1.0, [])
        for step in (1, -1):
            if not self.opens(step, rounded):
                continue
            order = np.arange(self.size)[::step]
            bars = (self.known | self.lowest_parts(step, rounded), self.known)
            for barred, most, singles in product(bars, (0.4, 1e-5), (False, True)):
                chances, loose = self.parse(order, barred, rounded, most, singles)
                several = [chance for chance in chances.values() if chance is not None]
                # With a sample to go by, it is telling that no total is among the sampled areas.
                joint = float(np.prod(several)) * (0.1 if self.known.any() else 1) ** len(several)
                alone = len(chances) - len(several)
                if len(chances) > 1 and alone <= len(several) and joint < 0.05 ** len(several):
                    # Sizes fixed by design, as 12, 12, 24 over and over, are only one coincidence.
                    alike = len(np.unique(self.counts[list(chances)], axis=0)) / len(chances)
                    best = min(best, (loose, joint**alike, list(chances)))
                if best[0] == 0:
                    break
        return self.judged(best[2], best[1])

    def opens(self, step: int, rounded: bool) -> bool:
        """Whether a row is near enough to the sum of the first few to be worth a full search."""
        sizes = self.counts[::step, 0]
        before = self.sums[:-1, 0] if step > 0 else self.sums[-1, 0] - self.sums[:0:-1, 0]
        places = np.flatnonzero(before <= sizes + sizes[:5].sum())
        rows = places if step > 0 else self.size - 1 - places
        parts, gaps = self.runs(rows, step)
        for at in np.flatnonzero((places - parts <= 4) & (parts > 1))[:50]:
            total = self.counts[rows[at]]
            if (gaps[at] <= (self.slack(total, places[at]) if rounded else 0)).all():
                most = 0.4 if self.size <= 100 else max(10 / self.size, 0.003)
                if self.chance(total, gaps[at]) < most or self.named[rows[at]]:
                    return True
        return False

    def lowest_parts(self, step: int, rounded: bool) -> np.ndarray:
        """The parts of those subtotals that take in the most rows without overlapping.

        A district that sums its neighbours by chance lies inside its region's run, and so loses.
        """
        order = np.arange(self.size)[::step]
        lengths, gaps = self.runs(order, step)
        covered = [0] * (self.size + 1)
        for at, (row, parts) in enumerate(zip(order.tolist(), lengths.tolist(), strict=True)):
            covered[at + 1] = covered[at]
            if parts > 1 and not self.known[row]:
                slack = self.slack(self.counts[row], parts) if rounded else 0
                if (gaps[at] <= slack).all():
                    covered[at + 1] = max(covered[at], covered[at - parts] + parts + 1)
        inside, at = np.zeros(self.size, dtype=bool), self.size - 1
        while at > 0:
            parts = lengths[at] * (covered[at + 1] > covered[at])
            inside[at - parts : at] = True
            at -= parts + 1
        return inside[::step]

    def parse(
        self, order: np.ndarray, barred: np.ndarray, rounded: bool, most: float, singles: bool
    ) -> tuple[dict[int, float | None], int]:
        """Fold each run of rows into the total that follows it, which may not be `barred`.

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
                if fits and not barred[at] and chance < (most if parts > 1 else 0.01):
                    chances[at] = chance if parts > 1 else None
                    del open_rows[start:], sums[start + 1 :], firsts[start + 1 :]
            open_rows.append(at)
            sums.append(sums[-1] + total)
            firsts.append(firsts[-1] + int(total[0]))
        return chances, sum(at not in chances for at in open_rows)
