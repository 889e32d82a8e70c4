"""What a run records, added up over a block, then a frame, then all shards."""
