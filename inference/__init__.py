"""Inference: one loop, the SVI driver, and a closed-form engine for each family."""
