"""Copula selection and treatment, with an outcome of any family."""
