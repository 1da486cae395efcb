"""The conditional log-likelihood: plainly in `direct`, and tuned for fitting in the rest."""
