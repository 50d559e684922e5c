"""Experiments, the layers that they share, and the snapshots that they publish.

A *series* is what one key serves: one sequence of revisions, one log, and its positions in a layer.
An ordinary experiment is a series of its own. A study is one series with an experiment for each phase.
"""
