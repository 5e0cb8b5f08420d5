"""A folder of Lowestoft files, and the configuration that SAM saves beside them."""
