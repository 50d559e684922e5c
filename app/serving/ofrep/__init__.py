"""The OpenFeature Remote Evaluation Protocol: each experiment is a flag."""
