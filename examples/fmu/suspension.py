"""A sprung mass whose wheel hits a kerb, as a model that pythonfmu turns into an FMU.

pythonfmu build -f suspension.py --no-external-tool
"""

from pythonfmu import Fmi2Causality, Fmi2Slave, Fmi2Variability, Real

SUBSTEPS = 10


class Suspension(Fmi2Slave):
    def __init__(self, **arguments):
        super().__init__(**arguments)
        self.mass, self.stiffness, self.damping = 300.0, 20_000.0, 1000.0
        self.height = self.speed = self.acceleration = self.travel = 0.0
        fixed = {"causality": Fmi2Causality.parameter, "variability": Fmi2Variability.fixed}
        for name in ("mass", "stiffness", "damping"):
            self.register_variable(Real(name, **fixed))
        for name in ("acceleration", "travel"):
            self.register_variable(Real(name, causality=Fmi2Causality.output))

    def do_step(self, current_time, step_size):
        dt = step_size / SUBSTEPS
        for substep in range(SUBSTEPS):
            now = current_time + (substep + 0.5) * dt
            road, climb = (0.5 * now, 0.5) if now < 0.2 else (0.1, 0.0)
            force = self.stiffness * (road - self.height) + self.damping * (climb - self.speed)
            self.acceleration = force / self.mass
            self.speed += self.acceleration * dt
            self.height += self.speed * dt
            self.travel = abs(road - self.height)
        return True
