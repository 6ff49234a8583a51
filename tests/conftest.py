import os

import torch

# The problems are small and the tests run side by side, so more threads would only wait for each
# other. The variable reaches the processes that tests start.
os.environ["OMP_NUM_THREADS"] = "1"
torch.set_num_threads(1)

# These fork, talk over the loopback interface by name, or import the module `resource`.
POSIX_ONLY = ["distributed", "faults/test_faults_soak.py", "rules/test_rules_ranks.py"]
collect_ignore = [] if os.name == "posix" else POSIX_ONLY
