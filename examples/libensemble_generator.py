"""Find the lightest cantilever that is stiff enough, under libEnsemble on this machine.

The run is kept in beam.asktell, so a second start goes on from the first.
"""

from gest_api.vocs import VOCS
from libensemble import Ensemble
from libensemble.alloc_funcs.start_only_persistent import only_persistent_gens
from libensemble.specs import AllocSpecs, ExitCriteria, GenSpecs, LibeSpecs, SimSpecs

from asktell.adapters.gest import AskTellGenerator

EVALUATIONS = 80
vocs = VOCS(
    variables={"width": [10, 60], "height": [10, 100]},  # mm
    constants={"length": 1000.0},
    objectives={"mass": "MINIMIZE"},  # kg
    constraints={"sag": ["LESS_THAN", 5.0]},  # mm, under 500 N at the tip
)


def beam(point, **_):
    width, height, length = point["width"], point["height"], point["length"]
    return {
        "mass": 7.85e-6 * width * height * length,
        "sag": 4 * 500 * length**3 / (2.1e5 * width * height**3),
    }


if __name__ == "__main__":
    generator = AskTellGenerator(vocs, seed=1, budget=EVALUATIONS, path="beam.asktell")
    ensemble = Ensemble(
        # One worker holds the generator. Without final_gen_send it would miss the last results.
        libE_specs=LibeSpecs(comms="local", nworkers=3, final_gen_send=True),
        sim_specs=SimSpecs(simulator=beam, vocs=vocs),
        gen_specs=GenSpecs(generator=generator, vocs=vocs, batch_size=2),
        alloc_specs=AllocSpecs(alloc_f=only_persistent_gens),
        exit_criteria=ExitCriteria(sim_max=EVALUATIONS),
    )
    ensemble.run()
    print(generator.optimizer.recommend())
    generator.finalize()
