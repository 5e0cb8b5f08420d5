"""The batched optimiser. It knows no model and no Dask.

A *lane* is one optimisation problem. Arrays hold the lanes on their last axis, so that every
operation is a vector instruction across lanes, and no lane's arithmetic depends on another's.
"""
