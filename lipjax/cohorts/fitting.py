"""The fit of one log, which can be repeated on parts of it."""

import numpy as np

from lipjax.bandit import Arm
from lipjax.cohorts import (
    design_matrix,
    off_policy,
    personal,
    pooled,
)
from lipjax.cohorts.final_states import FinalStates
from lipjax.cohorts.off_policy import Expected, Method
from lipjax.cohorts.pooled import ArmParameters, EntryLayout, FittedArms
from lipjax.cohorts.single_subsidy import Aim
from lipjax.formats.logs.observations import Log
from lipjax.formats.models.fit_record import FitRecord, TypeRecord


class LogFit:
    """The arms that a log shows: one for each type, or one for each id."""

    def __init__(self, states: FinalStates, smoothing: float, per_arm: bool, like: Arm) -> None:
        """The arms get the costs, if any, of the arm `like`."""
        self.like = like
        log = states.log
        self.states, self.smoothing, self.by_history = states, smoothing, per_arm
        self.types = EntryLayout.of(np.array([len(own) for own in log.states]), like.n_actions)
        self.typical = self._pooled(log)
        self.design = design_matrix.coding(log.features) if log.features else None
        self.people: personal.People | None = None
        self.personal: personal.PersonalFit | None = None
        self.arms, self.names = self.typical.arms, log.types
        self.type_of = np.arange(len(log.types))  # [arm]
        if self.design or per_arm:
            self.people = personal.People.of(log, self.types, self.design, per_arm)
            self.personal = personal.fit(log, self.people, self.typical, {})
            self.arms, self.names, self.type_of = self.personal.arms, log.ids, log.type_of_id

    def _pooled(self, log: Log) -> pooled.PooledFit:
        return pooled.fit(log, self.types, self.smoothing, self.states.final, self.states.entered)

    def expected(self, aim: Aim, record: FitRecord) -> Expected:
        """What the schedule earns, by fitting again to parts of the log."""
        log, people = self.states.log, self.people
        inert = np.concatenate([own.inert for own in record.types])
        if people is None:
            return off_policy.expected(log, self._method(None, aim, inert))
        method = self._method(people, aim, self.by_arm(inert))
        if not people.by_history:
            return off_policy.expected(log, method)
        if self.design:
            plain = self._method(people._replace(by_history=False), aim, method.final)
        else:
            start = np.bincount(people.type_states(), aim.start)
            plain = self._method(None, aim._replace(start=start), inert)
        found = off_policy.expected(log, plain)
        return off_policy.with_history(log, found, plain, method, self.arms)

    def _method(self, people: personal.People | None, aim: Aim, inert: np.ndarray) -> Method:
        def again(part: Log) -> FittedArms:
            typical = self._pooled(part)
            if people is None or self.personal is None:
                return typical.arms
            return personal.fit(part, people, typical, self.personal.regressions).arms

        return Method(again, people, aim, inert)

    def by_arm(self, values: np.ndarray) -> np.ndarray:
        """[flat state of the arms], from values over those of the types."""
        return values if self.people is None else values[self.people.type_states()]

    def shares(self) -> np.ndarray | None:
        """By the types' numbers of ids, or without ids, of rows."""
        log = self.states.log
        if self.people is not None:
            return None
        if log.ids:
            return np.bincount(log.type_of_id, minlength=len(log.types))
        by_state = np.bincount(log.state, log.weight, self.types.sizes.sum())
        return np.add.reduceat(by_state, self.types.offsets)

    def built(self, model: ArmParameters, started: bool = False) -> list[Arm]:
        states = [self.states.log.states[k] for k in self.type_of]
        start = self.by_arm(self.states.start) if started else None
        return self.arms.layout.arms(model, self.names, states, start, self.like)

    def record(self, missing: tuple[str, ...]) -> FitRecord:
        log, typical = self.states.log, self.typical.arms
        arms = self.types.arms(typical.model, log.types, log.states, like=self.like)
        visits = typical.visits.reshape(-1, self.like.n_actions)
        types = []
        for k, (arm, first) in enumerate(zip(arms, self.types.offsets, strict=True)):
            own = slice(first, first + arm.n_states)
            coefficients = None if self.personal is None else self.personal.coefficients[k]
            types.append(TypeRecord(arm, visits[own], self.states.final[own], coefficients))
        type_of_id = None if self.people is None else self.type_of
        return FitRecord(tuple(types), type_of_id, self.design, missing)
