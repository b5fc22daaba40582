"""What the time loop asks of a controller."""

from pvi_dolfinx.stepping.state import State
from pvi_dolfinx.stepping.stepper import Attempt, Plan


class Controller:
    """Has a say in each step, after those before it in the list. All is collective.

    What it decides rests on the state alone, so that a run resumes to the same result.
    """

    def begin(self, state: State) -> State:
        """The state that the run starts or resumes from, as it is or changed."""
        return state

    def finished(self, state: State) -> bool:
        """Whether the run ends here."""
        return False

    def plan(self, plan: Plan) -> Plan:
        """The step to try: as planned so far, or shorter, or from another start."""
        return plan

    def recover(self, attempt: Attempt) -> Attempt:
        """A failed attempt as it is, or rejected, to be tried in another way."""
        return attempt

    def review(self, attempt: Attempt) -> Attempt:
        """A solved attempt as it is, or with its state changed, or rejected."""
        return attempt
