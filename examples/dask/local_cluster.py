"""Trials on a Dask cluster, here one of two local processes. Needs the extra `dask`."""

import time

from distributed import Client

import asktell as at


def simulate(width, depth):
    time.sleep(0.02)
    return (width - 3) ** 2 + (depth - width / 2) ** 2


if __name__ == "__main__":
    cluster = {"n_workers": 2, "threads_per_worker": 2, "processes": True}
    # Loopback only, and port 0 takes any free one.
    with Client(**cluster, host="127.0.0.1", dashboard_address="127.0.0.1:0") as client:
        space = {"width": (0, 10), "depth": (0, 5)}
        executor = client.get_executor()
        optimizer = at.minimize(simulate, space, budget=80, seed=1, executor=executor, workers=4)
    print(optimizer.recommend())
