"""Experiments, the layers that they share, and the snapshots that they publish.

A *series* is what one key serves: one run of revisions, one log, and one holding of positions in a layer.
An ordinary experiment is a series of its own. A study is one series with an experiment for each phase.
"""
