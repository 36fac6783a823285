"""The model, its events, and the continuous-time Markov chain under any policy."""
