"""Guesses that speed up policy iteration where it creeps.

On a queue, each round can move a threshold by only one state, so S rounds are needed. A *leap*
carries a round's changes on to the states nearby, twice as far each time. It is only a guess:
plain rounds come last, and they alone decide what is optimal.
"""

Policy = tuple[bool, ...]  # [state]: whether it acts

_PLAIN_ROUNDS = 3  # most solves end within these, and never leap
_MOST_LEAPS = 200  # so that plain rounds do come last
_RETREAT = 4  # the factor by which a leap is shortened after one went too far


class Leaps:
    def __init__(self, neighbours: list[set[int]]) -> None:
        self._neighbours = neighbours  # [state]: where either action can lead
        self._rounds = 0
        self._stride = 1
        self._actions: set[bool] = set()  # those that the last round changed to

    def guess(self, policy: Policy, better: Policy) -> Policy:
        """`better` is the result of a plain round from `policy`."""
        self._rounds += 1
        front = [x for x, acts in enumerate(better) if acts != policy[x]]
        actions = {better[x] for x in front}
        if not actions & self._actions:
            self.retreat()
        self._actions = actions
        if not _PLAIN_ROUNDS < self._rounds <= _MOST_LEAPS:
            return better
        guess = list(better)
        reached = set(front)
        for _ in range(self._stride):
            behind, front = front, []
            for x in behind:
                for y in sorted(self._neighbours[x] - reached):
                    if guess[y] != guess[x]:
                        guess[y] = guess[x]
                        reached.add(y)
                        front.append(y)
        self._stride = min(2 * self._stride + 1, len(policy))
        return tuple(guess)

    def retreat(self) -> None:
        self._stride //= _RETREAT
