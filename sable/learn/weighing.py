"""How far training keeps from each limit, and how much each sample counts.

Both begin loose and end strict. `progress` runs from 0 to 1 over the run.
"""

import torch
from torch import Tensor

from sable.learn.probing import case_answer, deviations, probed, spread_of, worth_of_limits
from sable.learn.problem import Problem
from sable.learn.samples import SampleSet

# The margins together may add this share to the cost, and at first so many times more.
MARGIN_COST, FIRST_MARGINS = 0.0015, 4.0

# No margin is wider than this share of its constraint's spread, or the second share of its range.
OF_SPREAD, OF_RANGE = 0.15, 0.25

# A sample counts half if its violations are priced at this share of the cost: at first, at last.
FIRST_DOUBT, LAST_DOUBT = 0.3, 0.003

# At least this share of each batch counts half or more, however poor the network still is.
TRUSTED_SHARE = 0.3


# The running means of the duals forget this share in each step.
FORGETTING = 0.02


class Weighing:
    """The scales of one run's constraints: (n_constraints,) each, with cost in `problem.price`."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.worth = worth_of_limits(problem)
        self.spread = torch.zeros_like(self.worth)
        self.duals = torch.zeros_like(self.worth)
        """The loss's mean slope by each constraint: what a per-unit of its margin costs."""
        self.is_measured = False
        # In units of the price, the starting dispatch's cost is its generation.
        self._cost = float(abs(problem.net.pg[problem.net.gens.on]).sum()) or 1.0

    def measure(self, samples: SampleSet) -> None:
        """Find the spreads from these samples, unless that was done."""
        if not self.is_measured:
            answer = case_answer(self.problem)
            self.spread = spread_of(deviations(self.problem, answer, probed(samples)))
            self.is_measured = True

    def state_dict(self) -> dict[str, Tensor]:
        return {"worth": self.worth, "spread": self.spread, "duals": self.duals}

    def load_state_dict(self, stored: dict[str, Tensor]) -> None:
        for name, values in self.state_dict().items():
            values.copy_(stored[name])
        self.is_measured = True

    def margins(self, progress: float) -> Tensor:
        """The widest margins, for their spreads, that `MARGIN_COST` pays for.

        Margins m cost Σ dual · m. For that sum, m ∝ √(spread / dual) makes Σ spread / m least. So
        a limit that is cheap to keep gets a wide margin, and a dear one a narrow one.
        """
        limits = self.problem._limits
        shares = (self.spread / (self.duals + 1e-9)).sqrt()
        affordable = shares * MARGIN_COST * self._cost / (shares @ self.duals + 1e-12)
        margins = torch.minimum(affordable, OF_SPREAD * self.spread)
        margins = margins * FIRST_MARGINS ** (1 - progress)
        return torch.minimum(margins, OF_RANGE * limits.width) * limits.dependent

    def note_slopes(self, slopes: Tensor) -> None:
        self.duals.lerp_(slopes * self.problem._limits.dependent, FORGETTING)

    def sample_weights(self, penalties: Tensor, converged: Tensor, progress: float) -> Tensor:
        """(batch,), which sum to 1 unless none converged. They fall with the priced violations.

        A sample with no feasible point never stops pulling, and harder than any other. Scaling its
        whole loss leaves its own best dispatch where it is, and gives the network to the others.
        """
        penalties = torch.where(converged, penalties / self._cost, torch.nan)
        doubt = LAST_DOUBT * (FIRST_DOUBT / LAST_DOUBT) ** (1 - progress)
        scale = penalties.nanquantile(TRUSTED_SHARE).clamp(min=doubt)
        weights = torch.where(converged, 1 / (1 + penalties / scale), 0.0)
        return weights / weights.sum().clamp(min=1e-12)
