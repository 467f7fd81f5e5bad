"""The stages of a run as a person sees them: in a terminal, a log or a notebook."""
