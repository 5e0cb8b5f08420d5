"""The state-space model by age of Nielsen and Berg (2014), known as SAM."""
