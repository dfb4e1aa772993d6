"""Evidence, fitting, uncertainty and ensembles."""
