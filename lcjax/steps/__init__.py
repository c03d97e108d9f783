"""The steps of a fit, each for one dataset: summary, pilot, projection, noise, polish, assembly."""
