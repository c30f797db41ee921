"""Tests of whether the model is wrong."""
