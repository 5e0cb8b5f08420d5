"""The classes that models extend, each of which produces a specification."""
