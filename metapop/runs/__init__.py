"""One whole run: its shards, its checkpoints, the cluster, and its cost."""
