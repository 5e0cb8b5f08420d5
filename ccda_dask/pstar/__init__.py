"""The P* tools: buffers, sigma among assessments, and its projections."""
