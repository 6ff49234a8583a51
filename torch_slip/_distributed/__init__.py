"""Runs over several processes: agreement between ranks, and sharded tensors."""
