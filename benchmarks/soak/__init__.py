"""A soak of team mode: sweeps and steady requests, while things break and users tidy up."""
