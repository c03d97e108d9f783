"""Choose for each dataset what it needs beyond one log-concave curve, by one criterion."""
