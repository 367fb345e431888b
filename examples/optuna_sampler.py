"""Fit a decay curve in an Optuna study, with asktell and with Optuna's default sampler."""

import numpy as np
import optuna

from asktell.adapters.optuna import AskTellSampler

TRIALS = 80
times = np.linspace(0, 5, 30)
measured = 2.5 * np.exp(-1.3 * times) + 0.4


def objective(trial):
    height = trial.suggest_float("height", 0, 10)
    rate = trial.suggest_float("rate", 0.1, 10, log=True)
    floor = trial.suggest_float("floor", -2, 2)
    return np.mean((height * np.exp(-rate * times) + floor - measured) ** 2)


optuna.logging.set_verbosity(optuna.logging.WARNING)
samplers = {
    "asktell": AskTellSampler(seed=1, budget=TRIALS),
    "TPE": optuna.samplers.TPESampler(seed=1),
}
for name, sampler in samplers.items():
    study = optuna.create_study(sampler=sampler)
    study.optimize(objective, n_trials=TRIALS)
    print(f"{name}: {study.best_value:.3g} at {study.best_params}")
