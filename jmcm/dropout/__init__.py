"""Dropout: the completed grid of visits, weights, imputation and pooling."""
