"""The study file, and the one reader of users' tables."""
