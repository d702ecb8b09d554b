"""Race a method of your own against the published ones, on the same problems."""

from dataclasses import dataclass

import grahtp
from grahtp import sweep
from grahtp.methods import Method, hard_threshold


@dataclass(frozen=True)
class ProjectedGradient(Method):
    step: float = 0.8

    def update(self, model, z, u):  # u is A z, and model.b holds the amplitudes
        return hard_threshold(z - self.step * model.back(u - model.b * u / abs(u)), model.s)


methods = {"mine": ProjectedGradient(), "htp": "htp", "grahtp": "grahtp"}
points = sweep.grid(n=[300], m=[100, 200, 400], s=[8])
records = sweep.run(grahtp.problems.gaussian, points, methods, trials=10)
for row in sweep.summarise(records, ["m", "method"], sweep.recovered):
    print(row)
