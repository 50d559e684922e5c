"""The adaptive study: mixed clusters steer the traffic, and cluster-uniform clusters prove the winner.

cells ─► sums, by round and arm ─► evidence ─► policy ─► the next round's shares, or a decision
"""
