"""Guesses that speed up policy iteration where it creeps.

On a queue, each round can move a threshold by only one state, so S rounds are needed. A guess
carries a round's changes on to the states nearby, twice as far each time. Plain rounds come
last, and they alone decide what is optimal.
"""

Policy = tuple[bool, ...]  # [state]: whether it acts

_PLAIN_ROUNDS = 3  # most solves end within these, without a guess
_MOST_GUESSES = 200  # so that plain rounds do come last
_RETREAT = 4  # the factor by which the stride is shortened after a guess went too far


class Extrapolation:
    """The guesses of one run of policy iteration."""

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
        if not _PLAIN_ROUNDS < self._rounds <= _MOST_GUESSES:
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
