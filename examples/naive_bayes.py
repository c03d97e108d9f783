"""Naive Bayes from one batch of class-by-feature fits, trained on dirty data.

The data is Breast Cancer Wisconsin (Diagnostic), by Wolberg, Street and Mangasarian, from the UCI
Machine Learning Repository, as shipped with scikit-learn.
"""

import numpy as np
from sklearn.datasets import load_breast_cancer
from sklearn.model_selection import train_test_split
from sklearn.naive_bayes import GaussianNB

import lcjax

DIRTY_SHARE = 0.05  # of the training cells lose their decimal point


def classify(train: np.ndarray, labels: np.ndarray, test: np.ndarray) -> np.ndarray:
    classes, counts = np.unique(labels, return_counts=True)
    # Shape (class, feature, row); a row of another class counts as missing.
    samples = np.where(labels == classes[:, None, None], train.T, np.nan)
    dist = lcjax.fit(samples).dist
    scores = dist.log_prob(test[:, None, :]).sum(axis=-1) + np.log(counts)
    return classes[np.argmax(scores, axis=-1)]


def main() -> dict[str, float]:
    features, labels = load_breast_cancer(return_X_y=True)
    train, test, known, truth = train_test_split(features, labels, test_size=0.4, random_state=0)
    slips = np.random.default_rng(0).random(train.shape) < DIRTY_SHARE
    accuracy = {}
    for name, table in [("clean", train), ("dirty", np.where(slips, 1000 * train, train))]:
        accuracy[f"log-concave, {name}"] = np.mean(classify(table, known, test) == truth)
        accuracy[f"Gaussian, {name}"] = GaussianNB().fit(table, known).score(test, truth)
    return accuracy


if __name__ == "__main__":
    for name, share in main().items():
        print(f"{name:20} {share:.1%} right")
