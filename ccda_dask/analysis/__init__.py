"""Loss, weights, the ensemble's distribution and cross-validation: Dataset in, Dataset out."""
