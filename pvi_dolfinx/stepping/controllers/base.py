"""What the time loop asks of a controller."""

from pvi_dolfinx.stepping.state import State
from pvi_dolfinx.stepping.stepper import Attempt, Plan


class Controller:
    """Has a say in each step of a run: how long it is, whether it stands, and if it is the last.

    A subclass overrides any of the methods. Each is called on all ranks, and must decide alike on
    all of them. A controller keeps its own numbers in the state, through `state.remembering` and
    `state.recalled`, so that a run resumes from a checkpoint to the same result.

    Example:
        >>> class LongestStep(pvi.Controller):
        ...     def plan(self, plan):
        ...         limit = plan.start.t + 0.01
        ...         return plan.shortened(limit, shown=False) if limit < plan.t else plan
    """

    def begin(self, state: State) -> State:
        """Return the state that the run starts or resumes from, as it is or changed."""
        return state

    def finished(self, state: State) -> bool:
        """Return True if the run is to end at this state."""
        return False

    def plan(self, plan: Plan) -> Plan:
        """Return the step to try: as planned so far, or shorter, or from another start."""
        return plan

    def recover(self, attempt: Attempt) -> Attempt:
        """Return a failed attempt as it is, or rejected so that it is tried in another way."""
        return attempt

    def review(self, attempt: Attempt) -> Attempt:
        """Return a solved attempt as it is, or with its state changed, or rejected."""
        return attempt

    def end(self, state: State) -> None:
        """Take note of the last state of a run that has finished."""
