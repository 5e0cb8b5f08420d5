"""Readers of users' files: tables, series of assessments, fits made elsewhere, SS3 reports."""
