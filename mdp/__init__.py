"""The Markov decision process: uniformization, the Bellman update, iteration and bounds."""
