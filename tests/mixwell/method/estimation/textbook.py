"""Regression on unit rows with the textbook's n-by-n matrices: slow, and independent of the kernel."""

import numpy as np


def design(cluster, arm, arms, features=None, sharing="per_arm", penalty=0.0):
    """The design matrix, each arm's row under its own rollout, and the penalty's rows."""
    features = np.eye(arms)[:, 1:] if features is None else features
    own = np.eye(arms)[arm]
    exposure = np.array([own[cluster == j].mean(axis=0) for j in cluster]) @ features

    def rows(own, exposure):
        apart = np.einsum("ia,if->iaf", own, exposure).reshape(len(own), -1)
        return np.hstack(
            {"per_arm": [own, apart], "shared": [own, exposure]}.get(sharing, [own, exposure, apart])
        )

    x = rows(own, exposure)
    extra = np.eye(x.shape[1])[arms + features.shape[1] :] * np.sqrt(penalty)
    return x, rows(np.eye(arms), features), extra if sharing == "shrunk" else extra[:0]


def regress(x, y, cluster, contrast, extra):
    """The estimate, its HC1 and CR2 errors, and Satterthwaite's df (Pustejovsky and Tipton, 2018)."""
    inverse = np.linalg.pinv(np.vstack([x, extra]), rcond=1e-9)[:, : len(y)]
    weights, hat = contrast @ inverse, x @ inverse
    residuals, annihilator = y - hat @ y, np.eye(len(y)) - hat
    members = [np.flatnonzero(cluster == j) for j in np.unique(cluster)]
    adjusted = np.zeros((len(members), len(y)))
    for row, units in zip(adjusted, members, strict=True):
        values, vectors = np.linalg.eigh(annihilator[np.ix_(units, units)])
        kept = values > 1e-9
        row[units] = vectors[:, kept] / np.sqrt(values[kept]) @ vectors[:, kept].T @ weights[units]
    clusters, n = len(members), len(y)
    factor = clusters / (clusters - 1) * (n - 1) / (n - np.trace(hat))
    omega = adjusted @ annihilator @ adjusted.T
    return {
        "estimate": weights @ y,
        "hc1": np.sqrt(factor * sum((weights[units] @ residuals[units]) ** 2 for units in members)),
        "cr2": np.linalg.norm(adjusted @ residuals),
        "df": np.trace(omega) ** 2 / (omega**2).sum(),
    }
