"""Many scenarios of one deck.

scenarios, edits    the scenario file, and what a scenario does to a circuit
decks               the circuit for each set of parameters
sharing, turns      what scenarios of one network share, and how they step together
batch               runs up to a block of scenarios, each through the code of a single run
dispatch            where batches run
ledger, store       what has become of each scenario, and what is kept for a later sweep
run                 the whole sweep
"""
