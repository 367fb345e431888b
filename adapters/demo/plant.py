"""A heater under PID control: python plant.py KP KI KD

A stand-in for your simulator: a program of its own that knows nothing of asktell. The setpoint
steps from 0 to 1, and halfway through a draught takes away a third of the heat.
"""

import sys

STEP, SECONDS = 0.02, 80.0
LAGS = (1.0, 2.0, 5.0)  # time constants of the element, the block and the sensor
DELAY = 0.8
MOST_POWER = 3.0
FILTER = 0.2  # of the derivative term


def simulate(kp: float, ki: float, kd: float) -> dict[str, float]:
    stages = [0.0] * len(LAGS)
    on_the_way = [0.0] * round(DELAY / STEP)
    integral = smoothed = error_area = peak = settled = 0.0
    for tick in range(round(SECONDS / STEP)):
        now, measured = tick * STEP, stages[-1]
        error = 1 - measured
        slope = (measured - smoothed) / FILTER
        smoothed += slope * STEP
        wanted = kp * error + integral - kd * slope
        power = min(max(wanted, 0.0), MOST_POWER)
        if power == wanted:  # no wind-up at the heater's limits
            integral += ki * error * STEP
        on_the_way.append(power)
        heat = on_the_way.pop(0) - (1 / 3 if now >= SECONDS / 2 else 0)
        for stage, lag in enumerate(LAGS):
            stages[stage] += (heat - stages[stage]) * STEP / lag
            heat = stages[stage]
        error_area += abs(error) * STEP
        peak = max(peak, measured)
        if now < SECONDS / 2 and abs(error) > 0.02:
            settled = now
    return {"error": error_area, "overshoot": 100 * (peak - 1), "settling": settled}


if __name__ == "__main__":
    for name, reading in simulate(*map(float, sys.argv[1:])).items():
        print(f"{name} = {reading:.8g}")
