"""asktell beside its peers, on the same problems, starts and budgets."""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # before numpy loads
