"""The one greedy loop: estimate on the training set, extend at the worst points, repeat."""

import itertools
import sys
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from tqdm.auto import tqdm

from rbfenicsx.journal import key_of
from rbfenicsx.parallel import Groups, collectively

# Scores above this are all "as bad as can be", and stay clear of overflow.
WORST = 1e200

_SWEEP_CHUNK = 2048
_CANDIDATES_A_GROUP = 16


@dataclass(frozen=True)
class Trainee:
    """What a greedy loop improves.

    Attributes:
        estimate: For indices of training points, the error over its tolerance. Local.
        extend: Improves at the given indices, one a group. Says whether it could. Collective.
        room: How many more points it may take.
        directions: For indices, one vector each that tells what extending there would mend. It
            keeps several groups from mending the same thing.
        observe: Is told the worst index and its score at each step.
        patience: How many fruitless extensions in a row end the loop.
    """

    label: str
    estimate: Callable[[np.ndarray], np.ndarray]
    extend: Callable[[list[int]], bool]
    room: Callable[[], int]
    directions: Callable[[np.ndarray], np.ndarray] | None = None
    observe: Callable[[int, float], None] = lambda index, score: None
    patience: int = 4


class _Scores:
    """The scores of this rank's share of the training set, refreshed only where they can matter."""

    def __init__(
        self, estimate: Callable[[np.ndarray], np.ndarray], count: int, groups: Groups
    ) -> None:
        self._estimate, self._comm = estimate, groups.comm
        self._indices = np.arange(self._comm.rank, count, self._comm.size)
        self._values = np.full(len(self._indices), np.inf)
        self.lazy = count > _SWEEP_CHUNK * self._comm.size
        self._retired = np.zeros(len(self._indices), bool)

    def retire(self, indices: list[int]) -> None:
        places = [i // self._comm.size for i in indices if i % self._comm.size == self._comm.rank]
        self._retired[places] = True

    def worst(self, count: int, everywhere: bool) -> list[tuple[float, int]]:
        """The highest scores with their indices. Collective.

        Errors seldom grow with the basis, so unless `everywhere` is set a point is skipped while
        its old score is below the highest new one.
        """
        values, stale, highest = self._values, ~self._retired, -np.inf
        with collectively(self._comm):
            chunk = _SWEEP_CHUNK
            while len(todo := np.flatnonzero(stale & (values > highest))):
                if len(todo) > chunk and not everywhere:
                    todo = todo[np.argpartition(values[todo], -chunk)[-chunk:]]
                for part in np.array_split(todo, -(-len(todo) // (2 * _SWEEP_CHUNK))):
                    values[part] = np.fmin(self._estimate(self._indices[part]), WORST)
                stale[todo], highest, chunk = False, max(highest, values[todo].max()), 2 * chunk
        fresh = np.flatnonzero(~stale & ~self._retired)
        if len(fresh) > _SWEEP_CHUNK > count:
            fresh = np.sort(fresh[np.argpartition(values[fresh], -_SWEEP_CHUNK)[-_SWEEP_CHUNK:]])
        top = fresh[np.argsort(-values[fresh], kind="stable")[:count]]
        mine = list(zip(values[top].tolist(), self._indices[top].tolist(), strict=True))
        found = [pair for pairs in self._comm.allgather(mine) for pair in pairs]
        return sorted(found, key=lambda pair: (-pair[0], pair[1]))[:count]


def _spread_out(candidates: list[tuple[float, int]], trainee: Trainee, count: int) -> list[int]:
    """Pick by pivoted Gram-Schmidt, so that each point is the worst once the others are mended."""
    scores, indices = (np.array(column) for column in zip(*candidates, strict=True))
    if count == 1 or trainee.directions is None:
        return indices[:count].tolist()
    vectors = np.nan_to_num(trainee.directions(indices))
    lengths = np.linalg.norm(vectors, axis=1)
    vectors = vectors * (scores / scores[0] / np.where(lengths > 0, lengths, 1))[:, None]
    chosen = [0]
    while len(chosen) < count and (last := vectors[chosen[-1]]).any():
        vectors = vectors - np.outer(vectors @ last.conj(), last) / np.vdot(last, last)
        left = np.linalg.norm(vectors, axis=1)
        left[chosen] = 0
        if left.max() * scores[0] <= 1 or left.max() < 1e-8:
            break
        chosen.append(int(left.argmax()))
    return indices[chosen].tolist()


def _someone_is_watching() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel") or (sys.stderr is not None and sys.stderr.isatty())


def greedy(trainee: Trainee, count: int, groups: Groups, progress: bool | None) -> str:
    """Extend until no score is above 1. Collective on all groups.

    Returns:
        "tolerance", "full" if the trainee ran out of room, or "stalled".
    """
    scores, failures, stalled = _Scores(trainee.estimate, count, groups), 0, False
    journal = groups.journal
    loop = key_of(trainee.label, count, journal.next_loop())
    if progress is None:
        progress = _someone_is_watching()
    hidden = not progress or groups.comm.rank > 0
    with tqdm(desc=trainee.label, unit="step", disable=hidden, leave=False) as bar:
        for step in itertools.count():
            spent = trainee.room() <= 0 or failures >= trainee.patience
            if spent or (move := journal.get(f"{loop}-{step}")) is None:
                move = _next_move(trainee, scores, groups, spent)
            worst, score, chosen = move
            if worst is not None:
                trainee.observe(worst, score)
                bar.set_postfix_str(f"error / tolerance = {score:.1e}", refresh=False)
            if not chosen:
                break
            journal.put(f"{loop}-{step}", move)
            journal.flush()
            if trainee.extend(chosen):
                failures = 0
            else:
                scores.retire(chosen)
                failures, stalled = failures + 1, True
            bar.update()
    if score > 1 and trainee.room() <= 0:
        return "full"
    return "stalled" if stalled else "tolerance"


def _next_move(
    trainee: Trainee, scores: _Scores, groups: Groups, spent: bool
) -> tuple[int | None, float, list[int]]:
    """The worst point, its score, and the points to extend at: none if the loop is to end."""
    count = 1 if groups.width == 1 else _CANDIDATES_A_GROUP * groups.width
    worst = scores.worst(count, everywhere=False)
    if scores.lazy and (spent or not worst or worst[0][0] <= 1):
        worst = scores.worst(count, everywhere=True)
    if not worst:
        return None, 0.0, []
    chosen: list[int] = []
    failing = [pair for pair in worst if pair[0] > 1]
    if failing and not spent:
        chosen = groups.comm.bcast(_spread_out(failing, trainee, min(groups.width, trainee.room())))
    return worst[0][1], worst[0][0], chosen
