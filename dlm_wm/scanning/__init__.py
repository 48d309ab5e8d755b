"""Bringing documents to the detector, and its answers to rows and pages."""
