"""Errors, library versions, thread limits and plotting, for the rest of the package."""
