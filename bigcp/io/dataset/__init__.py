"""Datasets: the variables on one grid as one volume, and back among their neighbours."""
