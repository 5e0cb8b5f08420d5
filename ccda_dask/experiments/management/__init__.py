"""The closed loop: a truth, its observations, an assessment and a rule, year after year."""
