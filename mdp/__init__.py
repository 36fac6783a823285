"""The Markov decision process: uniformization, the Bellman sweep, iteration and bounds."""
