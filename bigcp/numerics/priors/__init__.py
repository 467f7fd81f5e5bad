"""Regularisers: what a sharp block is expected to look like."""
