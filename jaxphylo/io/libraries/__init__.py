"""The objects of other libraries, a module for each. None of them is imported until needed."""
