"""Study files, and the work that the command line does with them."""
