"""Arrays, argument checks, limits, literals and errors: what every other module leans on."""
