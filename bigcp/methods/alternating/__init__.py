"""The paper's Algorithm 1, on chunks."""
