"""Specifications that compose kernels into hierarchical models."""
