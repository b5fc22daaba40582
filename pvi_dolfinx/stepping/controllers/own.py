"""A guard round the controllers that users write."""

from __future__ import annotations

import json

from pvi_dolfinx.exceptions import InputError
from pvi_dolfinx.stack import MPI
from pvi_dolfinx.stepping.controllers.base import Controller
from pvi_dolfinx.stepping.state import State
from pvi_dolfinx.stepping.stepper import Attempt, Plan
from pvi_dolfinx.support.callbacks import user_code

_MOST_REJECTIONS = 100  # in a row; halving a step so often leaves nothing of it


class OwnController(Controller):
    """Runs a user's controller so that its errors reach all ranks, and its slips cannot hang."""

    def __init__(self, controller: Controller, comm: MPI.Comm) -> None:
        self._controller = controller
        self._comm = comm
        self._name = f"controllers: {type(controller).__name__}"
        self._rejections = 0

    def begin(self, state: State) -> State:
        return self._storable(self._call("begin", state))

    def finished(self, state: State) -> bool:
        with user_code(self._comm):
            verdict = bool(self._controller.finished(state))
        self._require_agreement("finished", verdict)
        return verdict

    def plan(self, plan: Plan) -> Plan:
        result = self._call("plan", plan)
        self._require_agreement("plan", (result.t, result.shown))
        if result.t != plan.t and not result.start.t < result.t < plan.t:
            raise InputError(
                f"{self._name}.plan: it moved the end of the step to t = {result.t:g}. Keep it "
                f"after the start, {result.start.t:g}, and no later than {plan.t:g}."
            )
        return result

    def recover(self, attempt: Attempt) -> Attempt:
        return self._judged(self._call("recover", attempt), "recover")

    def review(self, attempt: Attempt) -> Attempt:
        return self._judged(self._call("review", attempt), "review")

    def end(self, state: State) -> None:
        with user_code(self._comm):
            self._controller.end(state)

    def _call[T](self, method: str, argument: T) -> T:
        with user_code(self._comm):
            result = getattr(self._controller, method)(argument)
            if not isinstance(result, type(argument)):
                raise InputError(
                    f"{self._name}.{method}: it returned {result!r:.40}. Return its "
                    "argument, as it is or changed."
                )
        return result

    def _judged(self, attempt: Attempt, method: str) -> Attempt:
        is_rejected = not (attempt.problem or attempt.failure)
        self._require_agreement(method, is_rejected)
        self._rejections = self._rejections + 1 if is_rejected else 0
        if self._rejections > _MOST_REJECTIONS:
            raise InputError(
                f"{self._name}.{method}: it has rejected the step from t = {attempt.state.t:g} "
                f"{_MOST_REJECTIONS} times. Let its `plan` shorten a step that it has rejected."
            )
        self._storable(attempt.state)
        return attempt

    def _storable(self, state: State) -> State:
        try:
            with user_code(self._comm):
                json.dumps(state.memory)
        except (TypeError, ValueError) as error:
            raise InputError(
                f"{self._name}: a checkpoint could not store what it remembers ({error}). "
                "Remember only numbers, text, and lists of them."
            ) from None
        return state

    def _require_agreement(self, method: str, decision: object) -> None:
        if self._comm.size > 1 and len(set(self._comm.allgather(decision))) > 1:
            raise InputError(
                f"{self._name}.{method}: it decided differently on different ranks. Base it on "
                "numbers that all ranks share, such as the result of an allreduce."
            )
