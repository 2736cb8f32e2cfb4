"""Nipype plugins that run tasks, and the resources that they may use."""
